# Regression on SPD matrices through one Stiefel layer (no data needed)
model:
  class_path: rbo_lightning.tasks.SPDRegression
  init_args:
    widths: [10]
    regularization: 0.1
    method:
      class_path: rbo_lightning.methods.Auto
      init_args:
        full_batch: true
data:
  class_path: rbo_lightning.data.RandomSPDRegression
  init_args:
    samples: 1000
    dimension: 50
    rank: 10
trainer:
  max_steps: 2000
  callbacks:
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args:
        monitor: train/hypergradient_norm
        stopping_threshold: 1.0e-6
        patience: 2000 # only the threshold stops the run
