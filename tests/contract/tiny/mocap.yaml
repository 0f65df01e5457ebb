# Motion capture from video, a few seconds long.
method:
  name: mocap
  network: {side: 16, channels: [4], features: 4, width: 16, blocks: 1}
  adapt: {steps: 2, vertices: 32}
data: {name: clips, people: 1, size: 32, closeup: 0, clips: 2, frames: 6, clip_size: 48, crop: 16, batch_size: 4, rendered: 0.5, flow: exact}
body: open-reduced
