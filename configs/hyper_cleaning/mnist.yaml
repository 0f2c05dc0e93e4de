# Find the wrong labels in MNIST after half were replaced at random
model:
  class_path: rbo_lightning.tasks.HyperCleaning
  init_args:
    penalty: 0.001
data:
  class_path: rbo_lightning.data.MNIST
  init_args:
    root: data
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
