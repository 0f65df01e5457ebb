# Shape and pose spaces of clothed bodies for a CPU: a warped grid, learned parts, and encoders on 48^3 voxels.
method: {name: npm, shape: {steps: 2400}, pose: {steps: 1600}}
data: {name: clothed, fill_cavities: true, sdf_batch: 16, sdf_points: 1536, flow_batch: 32, flow_points: 256, view_batch: 32, prefetch: true}
optim: {lr: 2.0e-3, warmup_steps: 50, betas: [0.9, 0.99], weight_decay: 0.05}
trainer: {max_steps: 9600, precision: auto}
checkpoint_every: 1000
