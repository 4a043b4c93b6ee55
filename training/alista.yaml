# ALISTA on the standard benchmark at 40 dB. LISTA and LISTACPSS train the same way, in many more steps.
data:
  class_path: SyntheticData
  init_args: {shape: [250, 500], snr_db: 40}
model:
  baseline: ALISTA
  n_layers: 16
  lr: 0.05
trainer:
  max_epochs: 3
