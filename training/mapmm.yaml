# Unrolled MAP-MM on signals whose non-zeros come in runs, from the prior that made them.
data:
  class_path: SyntheticData
  init_args:
    shape: [48, 128]
    noise_std: 0.02
    n_batches: 50
    states: &runs
      class_path: Chain
      init_args: {transition: [[0.97, 0.03], [0.2, 0.8]], initial: [0.87, 0.13]}
model:
  solver:
    class_path: MAPMM
    init_args:
      components:
        - {class_path: Gaussian, init_args: {std: 0.01}}
        - {class_path: Gaussian, init_args: {std: 1.0}}
      states: *runs
      noise_std: 0.02
  n_layers: 16
  learn: [threshold, step, prior]
  lr: 0.05
trainer:
  max_epochs: 3
