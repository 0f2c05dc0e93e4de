# Omniglot at the size of the qNBO paper: a logistic head, 6000 steps of 16 tasks
model:
  class_path: rbo_lightning.tasks.FewShot
  init_args:
    backbone:
      class_path: rbo_lightning.models.Conv4
      init_args:
        channels: 1
        width: 64
    head: logistic
    method:
      class_path: rbo_lightning.methods.QNBO
      init_args:
        outer_lr: 0.1
        update: bfgs
        inner_steps: 20
        linear_steps: 3
data:
  class_path: rbo_lightning.data.Omniglot
  init_args:
    ways: 5
    shots: 5
    queries: 5
    tasks_per_batch: 16
    episodes_per_epoch: 3200
    val_episodes: 200
    test_episodes: 1000
trainer:
  max_steps: 6000
  num_sanity_val_steps: 0
