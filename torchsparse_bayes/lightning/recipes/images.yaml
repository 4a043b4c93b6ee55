# Unrolled PatchSBL on whole pictures. --data.task takes cs, mri, blur, inpaint or blocks.
data:
  class_path: torchsparse_bayes.lightning.ImageData
  init_args: {task: cs, synthetic: 0.15, n_batches: 500}
model:
  n_layers: 12
  learn: [threshold, step, coupling, matrices]
  loss: psnr
  lr: 0.1
  warm_up: 20
trainer:
  max_epochs: 5
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: images}
