# Find the wrong labels in Fashion-MNIST after half were replaced at random
model:
  class_path: rbo_lightning.tasks.HyperCleaning
  init_args:
    penalty: 0.001
data:
  class_path: rbo_lightning.data.FashionMNIST
  init_args:
    root: /usr/share/datasets/fashion-mnist # where the Debian package dataset-fashion-mnist puts it
    inner_samples: 50000
    outer_samples: 5000
    val_samples: 5000
    corruption: 0.5
trainer:
  max_steps: 8
  check_val_every_n_epoch: 8
  num_sanity_val_steps: 0
  callbacks:
    - class_path: rbo_lightning.report.suspects.SuspectReport
