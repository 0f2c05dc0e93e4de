# Optimal transport under a learned metric, on the 12 pairs of Office-Caltech
model:
  class_path: rbo_lightning.tasks.Adaptation
  init_args:
    entropy: 0.02
    shrinkage: 10.0
    source_weight: 0.5
    method:
      class_path: rbo_lightning.Method
      init_args:
        outer:
          class_path: rbo_lightning.optim.Descent
          init_args:
            lr: 1.0
data:
  class_path: rbo_lightning.data.OfficeCaltech
  init_args:
    dimension: 128
trainer:
  max_steps: 50
  callbacks:
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args:
        monitor: train/hypergradient_norm
        stopping_threshold: 1.0e-2
        patience: 50 # only the threshold stops the run
