# Unrolled CCM on the standard benchmark, at 30 dB. The prior starts wrong on purpose.
data:
  class_path: SyntheticData
  init_args: {shape: [250, 500], snr_db: 30, n_batches: 50}
model:
  solver:
    class_path: CCM
    init_args:
      prior: {class_path: BernoulliGaussian, init_args: {prob: 0.3, std: 2.0}}
      tol: 1.0e-4
      max_iter: 300
  n_layers: 16
  learn: [threshold, step, prior, coupling]
  fit_prior: true
  lr: 0.06
trainer:
  max_epochs: 2
