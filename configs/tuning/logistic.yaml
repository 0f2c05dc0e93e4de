# The penalty of a sparse logistic regression, on 20 Newsgroups or any LIBSVM file
model:
  class_path: rbo_lightning.tasks.LogisticTuning
  init_args:
    method:
      class_path: rbo_lightning.methods.Newton
data:
  class_path: rbo_lightning.data.SparseBinary
  init_args:
    root: data
    name: 20news
trainer:
  max_steps: 30
  callbacks:
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args:
        monitor: train/hypergradient_norm
        stopping_threshold: 1.0e-5
        patience: 30 # only the threshold stops the run
