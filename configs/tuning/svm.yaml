# The penalty of a multi-class SVM with a log barrier on Fashion-MNIST
model:
  class_path: rbo_lightning.tasks.SVMTuning
  init_args:
    method:
      class_path: rbo_lightning.methods.Newton
      init_args:
        tol: 1.0e-5
data:
  class_path: rbo_lightning.data.FashionMNIST
  init_args:
    root: /usr/share/datasets/fashion-mnist # where the Debian package dataset-fashion-mnist puts it
    inner_samples: 2000
    outer_samples: 10000
    dtype: float64
    pooling: 2
trainer:
  max_steps: 20
  callbacks:
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args:
        monitor: train/hypergradient_norm
        stopping_threshold: 1.0e-4
        patience: 20 # only the threshold stops the run
