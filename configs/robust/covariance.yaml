# Robust covariance of 100 samples in 50 dimensions (no data needed)
model:
  class_path: rbo_lightning.tasks.RobustCovariance
  init_args:
    regularization: 1.0
    method:
      class_path: rbo_lightning.Method
      init_args:
        estimator: rbo_lightning.estimators.Envelope
        outer:
          class_path: rbo_lightning.optim.ProjectedDescent
          init_args:
            lr: 4.0e-4 # about 1 / dimension squared
data:
  class_path: rbo_lightning.data.RandomGaussian
  init_args:
    samples: 100
    dimension: 50
trainer:
  max_steps: 2000
  callbacks:
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args:
        monitor: train/gradient_mapping
        stopping_threshold: 1.0e-5
        patience: 2000 # only the threshold stops the run
