# Unrolled GIST on five tones in noise, on a grid five times finer than 100 samples resolve.
data:
  class_path: SinusoidData
  init_args: {n_samples: 100, n_frequencies: 250, n_tones: 5, noise_std: 1.0}
model:
  solver:
    class_path: GIST
    init_args:
      penalty: {class_path: MCP, init_args: {lam: 0.15, gamma: 5.0}}
      tol: 1.0e-4
      max_iter: 1000
  grouped: true
  n_layers: 16
  lr: 0.06
trainer:
  max_epochs: 5
