# The penalty of a multi-class SVM with a log barrier on Fashion-MNIST
model:
  class_path: SVMTuning
  init_args:
    method:
      class_path: Newton
      init_args:
        tol: 1.0e-5
data:
  class_path: FashionMNIST
  init_args:
    root: /usr/share/datasets/fashion-mnist # where the Debian package dataset-fashion-mnist puts it
    inner_samples: 2000
    outer_samples: 10000
    dtype: float64
    pooling: 2
trainer:
  max_steps: 20
  callbacks:
    - class_path: EarlyStopping
      init_args:
        monitor: train/hypergradient_norm
        stopping_threshold: 1.0e-4
        patience: 20 # only the threshold stops the run
