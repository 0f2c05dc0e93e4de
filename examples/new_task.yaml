# The task in new_task.py, from the command line.
model:
  class_path: new_task.FeaturePenalties
  init_args:
    method:
      class_path: Auto
      init_args:
        full_batch: true
data:
  class_path: new_task.TwoUsefulFeatures
trainer:
  max_steps: 20
