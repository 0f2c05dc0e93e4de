# ResNet-12 from scratch on FC100: a supervised stage, then a prototype head (for a GPU)
model:
  class_path: rbo_lightning.tasks.TwoStageFewShot
  init_args:
    backbone:
      class_path: rbo_lightning.models.ResNet12
      init_args:
        block_size: 2
        levels: 2
        bands: 2
        mirror: true
    supervised:
      steps: 28000
      batch_size: 128
      lr: 0.1
      label_smoothing: 0.1
      average_last: 0.1
    head: prototype
    decay_steps: 2000
    bfloat16: true
    method:
      class_path: rbo_lightning.Method
      init_args:
        outer:
          class_path: rbo_lightning.optim.Adam
          init_args:
            lr: 0.00003
            weight_decay: 0.0005
data:
  class_path: rbo_lightning.data.FC100
  init_args:
    ways: 20
    shots: 5
    queries: 5
    tasks_per_batch: 1
    episodes_per_epoch: 1000
    val_episodes: 200
    test_episodes: 1000
    augment_shift: 0.1
    augment_warp: 0.1
    augment_flip: true
    augment_colour: 0.3
select_by: accuracy
trainer:
  max_steps: 30000
  num_sanity_val_steps: 0
