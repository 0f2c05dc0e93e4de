# Few-shot learning on your own images, one folder a class (give --data.root)
model:
  class_path: rbo_lightning.tasks.FewShot
  init_args:
    backbone:
      class_path: rbo_lightning.models.Conv4
      init_args:
        channels: 3
    head: ridge
    decay_steps: 1000
    bfloat16: true
    method:
      class_path: rbo_lightning.Method
      init_args:
        outer:
          class_path: rbo_lightning.optim.Adam
          init_args:
            lr: 0.003
data:
  class_path: rbo_lightning.data.ImageFolder
  init_args:
    image_size: 32
    channels: 3
    ways: 40
    shots: 2
    queries: 2
    tasks_per_batch: 1
    episodes_per_epoch: 250
    val_episodes: 50
    test_episodes: 600
    eval_queries: 10
    shrink_episodes: true
    rotations: true
    augment_shift: 0.08
    augment_warp: 0.2
trainer:
  max_steps: 1000
  num_sanity_val_steps: 0
