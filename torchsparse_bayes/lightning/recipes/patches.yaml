# Unrolled CCM and SBL on 16 x 16 patches of real images, from a quarter as many measurements as pixels.
data:
  class_path: torchsparse_bayes.lightning.PatchData
  init_args: {patch_size: 16, fraction: 0.25, noise_std: 0.01, batch_size: 64}
model:
  n_layers: 16
  learn: [threshold, step, prior_per_coefficient]
  lr: 0.05
rivals:
  - solver:
      class_path: torchsparse_bayes.EMSBL
      init_args:
        prior: {class_path: torchsparse_bayes.priors.BesselK, init_args: {concentration: 1.0, rate: 0.0}}
        noise_std: 0.01
    n_layers: 3
    learn: [threshold, step, prior_per_coefficient, matrices]
    lr: 0.08
trainer:
  max_epochs: 2
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: patches}
