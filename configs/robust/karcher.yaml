# Robust Karcher mean of 50 SPD matrices of side 100 (no data needed)
model:
  class_path: rbo_lightning.tasks.RobustKarcherMean
  init_args:
    regularization: 1.0
    method:
      class_path: rbo_lightning.Method
      init_args:
        estimator: rbo_lightning.estimators.Envelope
        outer:
          class_path: rbo_lightning.optim.ProjectedDescent
          init_args:
            lr: 0.01 # stable below about 1 / mean loss
data:
  class_path: rbo_lightning.data.RandomSPD
  init_args:
    samples: 50
    dimension: 100
trainer:
  max_steps: 500
  callbacks:
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args:
        monitor: train/gradient_mapping
        stopping_threshold: 1.0e-5
        patience: 500 # only the threshold stops the run
