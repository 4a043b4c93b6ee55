# Unrolled SBL on 16 x 16 patches of real images. For your own pictures, add --data.folder PATH.
data:
  class_path: PatchData
  init_args: {patch_size: 16, fraction: 0.25, noise_std: 0.01, batch_size: 32}
model:
  solver:
    class_path: EMSBL
    init_args:
      prior: {class_path: BesselK, init_args: {concentration: 1.0, rate: 0.0}}
      noise_std: 0.01
      tol: 1.0e-2
      max_iter: 30
  n_layers: 3
  learn: [threshold, step, prior_per_coefficient, matrices]
  lr: 0.08
trainer:
  max_epochs: 7
