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
    init_args:
      prior: {class_path: BesselK, init_args: {concentration: 0.8, rate: 0.0}}
      noise_std: 0.06
      tol: 1.0e-3
      max_iter: 100
  n_layers: 16
  learn: [threshold, step, prior]
  lr: 0.08
trainer:
  max_epochs: 4
