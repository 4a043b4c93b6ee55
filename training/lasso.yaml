# Unrolled FISTA on the standard benchmark at 30 dB: tsb-train --config training/lasso.yaml
data:
  class_path: torchsparse_bayes.lightning.SyntheticData
  init_args: {shape: [250, 500], snr_db: 30}
model:
  solver:
    class_path: torchsparse_bayes.Lasso
    init_args: {lam: 0.1}
  n_layers: 16
trainer:
  max_epochs: 5
