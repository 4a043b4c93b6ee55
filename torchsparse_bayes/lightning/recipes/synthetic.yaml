# Unrolled CCM on the standard benchmark: 250 x 500, a tenth of the coefficients not zero, 40 dB.
data:
  class_path: torchsparse_bayes.lightning.SyntheticData
  init_args: {shape: [250, 500], snr_db: 40}
model:
  n_layers: 16
  learn: [threshold, step, prior]
  lr: 0.03
trainer:
  max_epochs: 2
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: synthetic}
