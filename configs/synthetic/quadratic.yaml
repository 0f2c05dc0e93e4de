# A quadratic problem with a known optimum (no data needed)
model:
  class_path: rbo_lightning.tasks.Quadratic
  init_args:
    method:
      class_path: rbo_lightning.methods.Auto
      init_args:
        full_batch: true
data:
  class_path: rbo_lightning.data.RandomQuadratic
  init_args:
    dimension: 1000
    condition: 10.0
trainer:
  max_steps: 2000
  callbacks:
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args:
        monitor: train/hypergradient_norm
        stopping_threshold: 1.0e-6
        patience: 2000 # only the threshold stops the run
