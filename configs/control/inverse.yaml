# Inverse optimal control: recover a road from an expert's drive (no data needed)
model:
  class_path: rbo_lightning.tasks.InverseControl
  init_args:
    method:
      class_path: rbo_lightning.methods.Newton
data:
  class_path: rbo_lightning.data.Slalom
trainer:
  max_steps: 100
  callbacks:
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args:
        monitor: train/hypergradient_norm
        stopping_threshold: 1.0e-9
        patience: 100 # only the threshold stops the run
