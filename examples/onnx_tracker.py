"""Run the exported headset tracker over a CSV recording, with NumPy and ONNX Runtime alone.

lightning-fit pack hmd-temporal tracker.onnx --height 1.80
python examples/onnx_tracker.py tracker.onnx session.csv joints.npy
"""

import json
import sys

import numpy as np
import onnxruntime

model, recording, out = sys.argv[1:]
session = onnxruntime.InferenceSession(model)
about = session.get_modelmeta().custom_metadata_map

# time, then x y z qx qy qz qw of the head and each hand, then perhaps ten fingertips. Empty cells become NaN.
rows = np.genfromtxt(recording, delimiter=",", skip_header=1, ndmin=2)
rows = np.pad(rows, ((0, 0), (0, 52 - rows.shape[1])))
rows = rows[np.isfinite(rows[:, :8]).all(axis=1)]  # a frame without the head is skipped

state, joints = np.zeros(int(about["state_size"]), np.float32), []
for elapsed, row in zip(np.diff(rows[:, 0], prepend=rows[0, 0]), rows.astype(np.float32), strict=True):
    inputs = {
        "seconds": np.float32([elapsed]),
        "poses": row[1:22].reshape(3, 7),
        "fingertips": row[22:].reshape(2, 5, 3),
        "state": state,
    }
    positions, state = session.run(["joints", "next_state"], inputs)
    joints.append(positions)

np.save(out, joints)
print(f"Wrote {len(joints)} frames of {len(json.loads(about['joint_names']))} joints to {out}")
