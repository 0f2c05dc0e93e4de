# Find the wrong labels in your own arrays: --data.root noisy.npz --data.trusted checked.npz
model:
  class_path: HyperCleaning
  init_args:
    penalty: 0.001
data:
  class_path: LabelledArrays
trainer:
  max_steps: 12
  callbacks:
    - class_path: rbo_lightning.report.suspects.SuspectReport
