# The baseline for video: the three self-supervised losses, minimised over the body and the camera themselves.
method: {name: mocap-direct}
data: {name: clips, motion: cmu, clip_renderer: cycles}
