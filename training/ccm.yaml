# Unrolled CCM on sparse signals at 30 dB, from a wrong prior, beside ALISTA.
data:
  class_path: SyntheticData
  init_args: {shape: [100, 200], snr_db: 30, n_batches: 50}
model:
  solver:
    class_path: CCM
    init_args:
      prior: {class_path: BernoulliGaussian, init_args: {prob: 0.3, std: 2.0}}
  n_layers: 10
  learn: [threshold, step, prior, coupling]
  fit_prior: true
  lr: 0.06
rivals:
  - {baseline: ALISTA, lr: 0.05, steps: 500}
trainer:
  max_epochs: 2
