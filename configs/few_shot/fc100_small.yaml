# A narrow ResNet-12 from scratch on FC100: a supervised stage, then a metric learned on episodes (for a CPU)
model:
  class_path: rbo_lightning.tasks.TwoStageFewShot
  init_args:
    backbone:
      class_path: rbo_lightning.models.ResNet12
      init_args:
        widths: [32, 64, 128, 256]
        dropout: 0.0
        levels: 2
        bands: 2
        mirror: true
    supervised:
      steps: 6600
      batch_size: 128
      lr: 0.15
      image_scales: [0.5, 0.5, 0.5, 0.75, 0.75, 1.0]
    head: ridge
    metric: spd
    freeze_backbone: true
    decay_steps: 300
    bfloat16: true
    method:
      class_path: rbo_lightning.Method
      init_args:
        outer:
          class_path: rbo_lightning.optim.Adam
          init_args:
            lr: 0.3
data:
  class_path: rbo_lightning.data.FC100
  init_args:
    # The backbone has learned the training classes, so only the hardest episodes have something to teach.
    within_group: true
    ways: 5
    shots: 1
    queries: 9
    tasks_per_batch: 1
    episodes_per_epoch: 3300
    val_episodes: 600
    test_episodes: 2000
    augment_shift: 0.125
    augment_flip: true
    augment_colour: 0.3
select_by: accuracy
trainer:
  max_steps: 6900
  num_sanity_val_steps: 0
