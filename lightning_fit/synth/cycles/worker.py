"""The script that Blender runs. It imports nothing from lightning_fit, which Blender's Python does not have.

Each line of input means that `request.npz` holds what has changed since the last one; the passes go to `answer.npz`.
Arrays are in Blender's axes, and pictures have their top row first.

Three scenes show the one mesh. `picture` is path traced. `shadow` is the floor alone, at half the size, since it fills
most of the view and has little detail. `labels` takes a single ray through each pixel's centre, because an average of
depths, parts or texture coordinates describes no point at all.
"""

import os
import shutil
import sys
from pathlib import Path
from typing import Any

import bpy
import numpy as np

READY = b"lightning_fit: ready\n"
OLDEST_BLENDER = (4, 5)

_SENSOR_MM = 36.0
_FLOOR_METRES = 100.0
_BOUNCES = 3
_OUTPUTS = {"albedo": "Color", "normal": "Color", "next": "Color", "part": "Value"}
"""The passes that the material writes. The built-in normals are those of reflections, which bend at the outline."""

Arrays = dict[str, np.ndarray]


class BlenderScene:
    """Blender's data, kept from frame to frame so that Cycles rebuilds only what has changed."""

    def __init__(self, folder: Path) -> None:
        bpy.ops.wm.read_factory_settings(use_empty=True)
        bpy.utils.expose_bundled_modules()
        self.folder = folder
        self.state: Arrays = {}
        self.mesh = bpy.data.meshes.new("subject")
        self.camera = bpy.data.objects.new("camera", bpy.data.cameras.new("camera"))
        material, self.textures = _material()
        self.mesh.materials.append(material)
        world, self.textures["environment"] = _world()
        self.scenes = {
            "labels": _label_scene(self.camera, self.mesh),
            "picture": _picture_scene(self.camera, self.mesh, world),
            "shadow": _shadow_scene(self.camera, self.mesh, world),
        }

    def answer(self, changed: Arrays) -> Arrays:
        self.state |= changed
        state = self.state
        if changed.keys() & {"faces", "uvs", "parts"} or len(state["vertices"]) != len(self.mesh.vertices):
            self._build_mesh()
            changed = state | changed
        for name, key in (("position", "vertices"), ("custom_normal", "normals"), ("next", "next_vertices")):
            if key in changed:
                self._attribute(name, "FLOAT_VECTOR", "POINT").foreach_set("vector", state[key].ravel())
                self.mesh.update()
        for name in changed.keys() & self.textures.keys():
            self._show(self.textures[name], state[name])
        if "environment" in changed:  # Sampled texel for texel, a small bright lamp makes no noise.
            self.scenes["picture"].world.cycles.sample_map_resolution = state["environment"].shape[1]
        if changed.keys() & {"intrinsics", "world_from_camera", "size"}:
            self._aim()

        passes: Arrays = {}
        for name in state["scenes"].tolist():
            scene = self.scenes[name]
            render, cycles = scene.render, scene.cycles
            render.border_min_x, render.border_min_y, render.border_max_x, render.border_max_y = state["border"]
            if name != "labels":
                cycles.samples, cycles.seed = int(state["samples"]), int(state["seed"])
            passes |= self._render(scene)
        return passes

    def _attribute(self, name: str, kind: str, domain: str) -> Any:
        return (self.mesh.attributes.get(name) or self.mesh.attributes.new(name, kind, domain)).data

    def _build_mesh(self) -> None:
        self.mesh.clear_geometry()
        self.mesh.from_pydata(self.state["vertices"].tolist(), [], self.state["faces"].tolist(), shade_flat=False)
        self.mesh.uv_layers.new().uv.foreach_set("vector", self.state["uvs"].ravel())
        self._attribute("part", "FLOAT", "FACE").foreach_set("value", self.state["parts"].astype(np.float32))

    def _show(self, node: Any, colours: np.ndarray) -> None:
        height, width, channels = colours.shape
        pixels = np.ones((height, width, 4), np.float32)
        pixels[..., :channels] = colours[::-1]
        earlier, node.image = node.image, bpy.data.images.new(node.name, width, height, float_buffer=True, is_data=True)
        node.image.pixels.foreach_set(pixels.ravel())
        if earlier is not None:
            bpy.data.images.remove(earlier)

    def _aim(self) -> None:
        (width, height), ((fx, _, cx), (_, fy, cy), _) = self.state["size"].tolist(), self.state["intrinsics"].tolist()
        self.camera.matrix_world = self.state["world_from_camera"].T.tolist()  # Blender takes a list as columns.
        lens = self.camera.data
        lens.sensor_fit, lens.sensor_width, lens.lens = "HORIZONTAL", _SENSOR_MM, fx * _SENSOR_MM / width
        lens.shift_x, lens.shift_y = ((width - 1) / 2 - cx) / width, (cy - (height - 1) / 2) * fx / fy / width
        lens.clip_start, lens.clip_end = 1e-3, 1e4
        for render in (scene.render for scene in self.scenes.values()):
            render.resolution_x, render.resolution_y = width, height
            render.pixel_aspect_x, render.pixel_aspect_y = max(fy / fx, 1), max(fx / fy, 1)

    def _render(self, scene: Any) -> Arrays:
        """Every channel, under a name such as `labels.Depth.Z`. Blender hands its passes over only in a file."""
        import OpenImageIO  # It comes with Blender.

        scene.render.filepath = str(self.folder / "passes.exr")
        bpy.ops.render.render(scene=scene.name, write_still=True)
        file, channels, part = OpenImageIO.ImageInput.open(scene.render.filepath), {}, 0
        while file.seek_subimage(part, 0):
            pixels = file.read_image("float")
            for column, channel in enumerate(file.spec().channelnames):
                channels[f"{scene.name}.{channel.partition('.')[2]}"] = pixels[..., column]
            part += 1
        file.close()
        return channels


def _scene(name: str, camera: Any, mesh: Any) -> Any:
    scene = bpy.data.scenes.new(name)
    scene.collection.objects.link(bpy.data.objects.new(name, mesh))
    scene.collection.objects.link(camera)
    scene.camera = camera
    render, threads = scene.render, os.environ.get("OMP_NUM_THREADS", "")
    render.engine, render.film_transparent, render.use_persistent_data = "CYCLES", True, True
    render.use_compositing = render.use_sequencer = False
    if threads.isdecimal() and int(threads):
        render.threads_mode, render.threads = "FIXED", int(threads)
    if hasattr(render.image_settings, "media_type"):  # from Blender 5 on
        render.image_settings.media_type = "MULTI_LAYER_IMAGE"
    render.image_settings.file_format = "OPEN_EXR_MULTILAYER"
    render.image_settings.color_depth, render.image_settings.exr_codec = "32", "NONE"
    scene.cycles.use_adaptive_sampling = scene.cycles.use_denoising = scene.cycles.use_light_tree = False
    return scene


def _lit_scene(name: str, camera: Any, mesh: Any, world: Any) -> Any:
    scene = _scene(name, camera, mesh)
    scene.world, cycles = world, scene.cycles
    cycles.pixel_filter_type, cycles.max_bounces = "BOX", _BOUNCES
    cycles.caustics_reflective = cycles.caustics_refractive = False
    cycles.use_denoising, cycles.denoising_prefilter, cycles.denoising_quality = True, "NONE", "FAST"
    return scene


def _picture_scene(camera: Any, mesh: Any, world: Any) -> Any:
    scene = _lit_scene("picture", camera, mesh, world)
    scene.render.use_border = True
    return scene


def _shadow_scene(camera: Any, mesh: Any, world: Any) -> Any:
    scene = _lit_scene("shadow", camera, mesh, world)
    scene.objects["shadow"].visible_camera = False
    scene.render.resolution_percentage = 50
    scene.view_layers[0].cycles.use_pass_shadow_catcher = True
    plane = bpy.data.meshes.new("floor")
    corners = _FLOOR_METRES * np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]])
    plane.from_pydata(corners.tolist(), [], [range(4)])
    matte = bpy.data.materials.new("floor")
    matte.use_nodes = True
    tree = matte.node_tree
    tree.links.new(tree.nodes.new("ShaderNodeBsdfDiffuse").outputs[0], tree.get_output_node("CYCLES").inputs[0])
    plane.materials.append(matte)
    floor = bpy.data.objects.new("floor", plane)
    floor.is_shadow_catcher = True
    scene.collection.objects.link(floor)
    return scene


def _label_scene(camera: Any, mesh: Any) -> Any:
    scene = _scene("labels", camera, mesh)
    scene.cycles.samples, scene.cycles.max_bounces, scene.cycles.filter_width = 1, 0, 0.01
    layer = scene.view_layers[0]
    layer.use_pass_z = layer.use_pass_uv = True
    for name, kind in _OUTPUTS.items():
        output = layer.aovs.add()
        output.name, output.type = name, kind.upper()
    return scene


def _material() -> tuple[Any, dict[str, Any]]:
    """The subject's material, and the nodes that take its textures. `finish` is roughness, then metallic."""
    material = bpy.data.materials.new("subject")
    material.use_nodes = True
    nodes, link = material.node_tree.nodes, material.node_tree.links.new
    shader = next(node for node in nodes if node.type == "BSDF_PRINCIPLED")
    textures = {name: nodes.new("ShaderNodeTexImage") for name in ("albedo", "finish")}
    for texture in textures.values():
        texture.extension = "EXTEND"
    finish = nodes.new("ShaderNodeSeparateColor")
    link(textures["albedo"].outputs["Color"], shader.inputs["Base Color"])
    link(textures["finish"].outputs["Color"], finish.inputs[0])
    link(finish.outputs[0], shader.inputs["Roughness"])
    link(finish.outputs[1], shader.inputs["Metallic"])
    sources = {
        "albedo": textures["albedo"].outputs["Color"],
        "normal": nodes.new("ShaderNodeNewGeometry").outputs["Normal"],
    }
    for name in ("next", "part"):
        attribute = nodes.new("ShaderNodeAttribute")
        attribute.attribute_name, sources[name] = name, attribute.outputs["Color"]
    for name, kind in _OUTPUTS.items():
        output = nodes.new("ShaderNodeOutputAOV")
        output.aov_name = name
        link(sources[name], output.inputs[kind])
    return material, textures


def _world() -> tuple[Any, Any]:
    """Light from far away, and the node that takes its map."""
    world = bpy.data.worlds.new("environment")
    world.use_nodes = True
    world.cycles.sampling_method = "MANUAL"
    tree = world.node_tree
    texture = tree.nodes.new("ShaderNodeTexEnvironment")
    texture.interpolation = "Closest"
    tree.links.new(texture.outputs["Color"], next(node for node in tree.nodes if node.type == "BACKGROUND").inputs[0])
    return world, texture


def main() -> None:
    if bpy.app.version < OLDEST_BLENDER:
        sys.exit(f"Blender {bpy.app.version_string} is too old")
    folder, replies = Path(sys.argv[-1]), os.dup(1)
    os.dup2(2, 1)  # Blender's progress goes to the log.
    stage = BlenderScene(folder)
    os.write(replies, READY)
    try:
        while sys.stdin.readline() == "\n":
            with np.load(folder / "request.npz") as request:
                passes: dict[str, Any] = stage.answer(dict(request))
            np.savez(folder / "answer.npz", **passes)
            os.write(replies, READY)
    except BrokenPipeError:
        pass
    shutil.rmtree(folder, ignore_errors=True)  # Whoever made it may have been killed.


if __name__ == "__main__":
    main()
