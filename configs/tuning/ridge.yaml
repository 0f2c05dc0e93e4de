# The penalty of a least-squares classifier on MNIST, by Newton's method
model:
  class_path: rbo_lightning.tasks.RidgeTuning
  init_args:
    method:
      class_path: rbo_lightning.methods.Newton
data:
  class_path: rbo_lightning.data.MNIST
  init_args:
    root: data
    inner_samples: 1000
    outer_samples: 10000
    dtype: float64
trainer:
  max_steps: 30
  callbacks:
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args:
        monitor: train/hypergradient_norm
        stopping_threshold: 1.0e-6
        patience: 30 # only the threshold stops the run
