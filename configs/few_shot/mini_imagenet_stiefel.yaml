# MiniImageNet with kernels on the Stiefel manifold: a logistic head, 6000 steps of 16 tasks
model:
  class_path: rbo_lightning.tasks.FewShot
  init_args:
    backbone:
      class_path: rbo_lightning.models.Conv4
      init_args:
        channels: 3
        width: 32
        stiefel: true
    head: logistic
    decay_steps: 6000
data:
  class_path: rbo_lightning.data.MiniImageNet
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
