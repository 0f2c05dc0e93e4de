# Few-shot learning of small photographs on FC100, in a few minutes
model:
  class_path: rbo_lightning.tasks.FewShot
  init_args:
    backbone:
      class_path: rbo_lightning.models.Conv4
      init_args:
        channels: 3
    head: ridge
    decay_steps: 1500
    bfloat16: true
    method:
      class_path: rbo_lightning.Method
      init_args:
        outer:
          class_path: rbo_lightning.optim.Adam
          init_args:
            lr: 0.003
data:
  class_path: rbo_lightning.data.FC100
  init_args:
    ways: 20
    shots: 4
    queries: 3
    tasks_per_batch: 1
    episodes_per_epoch: 500
    val_episodes: 100
    test_episodes: 600
    augment_shift: 0.1
    augment_warp: 0.1
    augment_flip: true
    augment_colour: 0.2
trainer:
  max_steps: 1500
  num_sanity_val_steps: 0
