# Matrix similarity: a Stiefel variable outside, an SPD metric inside (no data needed)
model:
  class_path: rbo_lightning.tasks.Similarity
  init_args:
    regularization: 0.01
    method:
      class_path: rbo_lightning.methods.Auto
      init_args:
        full_batch: true
data:
  class_path: rbo_lightning.data.RandomMatrixPair
  init_args:
    samples: 100
    dimension: 50
    rank: 20
trainer:
  max_steps: 2000
  callbacks:
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args:
        monitor: train/hypergradient_norm
        stopping_threshold: 1.0e-6
        patience: 2000 # only the threshold stops the run
