# The keypoint fitter on clips, a few seconds long.
method: {name: mocap-keypoints}
data: {name: clips, people: 1, size: 32, closeup: 0, clips: 2, frames: 6, clip_size: 48, crop: 16, batch_size: 4, rendered: 0.5, flow: exact}
body: open-reduced
