# Few-shot learning of photographs on MiniImageNet, in a short run
model:
  class_path: rbo_lightning.tasks.FewShot
  init_args:
    backbone:
      class_path: rbo_lightning.models.Conv4
      init_args:
        channels: 3
        width: 32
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
  class_path: rbo_lightning.data.MiniImageNet
  init_args:
    ways: 10
    shots: 4
    queries: 3
    tasks_per_batch: 1
    episodes_per_epoch: 200
    val_episodes: 20
    test_episodes: 600
    eval_queries: 5
    augment_shift: 0.1
    augment_warp: 0.1
    augment_flip: true
    augment_colour: 0.2
trainer:
  max_steps: 1000
  num_sanity_val_steps: 0
