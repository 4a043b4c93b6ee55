# Unrolled MAP-MM on signals with a tenth of their coefficients large, from the prior that made them.
# For structure, give the data and the solver the same states, such as a Chain; a step then costs several times more.
data:
  class_path: SyntheticData
  init_args: {shape: [64, 128], noise_std: 0.02, n_batches: 50}
model:
  solver:
    class_path: MAPMM
    init_args:
      components:
        - {class_path: Gaussian, init_args: {std: 0.01}}
        - {class_path: Gaussian, init_args: {std: 1.0}}
      states: {class_path: Bernoulli, init_args: {prob: 0.1}}
      noise_std: 0.02
  n_layers: 16
  learn: [threshold, step, prior]
  lr: 0.05
trainer:
  max_epochs: 2
