# Unrolled SBL on sparse signals at 20 dB.
data:
  class_path: SyntheticData
  init_args:
    shape: [50, 128]
    prior: {class_path: BernoulliGaussian, init_args: {prob: 0.08}}
    noise_std: 0.045
    batch_size: 16
    n_batches: 50
model:
  solver:
    class_path: EMSBL
    init_args: {noise_std: 0.045, tol: 1.0e-4, max_iter: 300}
  n_layers: 16
  lr: 0.05
trainer:
  max_epochs: 3
