# The same networks for hands, which are flatter than bodies and have fewer parts.
base: npm
method:
  shape: {size: 16, steps: 1200, cells: [80, 96, 40]}
  pose: {parts: 18, steps: 1000, cells: [32, 36, 14]}
data: {name: hands, sdf_batch: 16, sdf_points: 1536, flow_batch: 32, flow_points: 256, view_batch: 32}
trainer: {max_steps: 5000}
