"""Drawing people.

person = Population(load_body()).sample(np.random.default_rng(0))
vertices = person.vertices(person.perform(motion))
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.proportions import Proportions
from lightning_fit.bodies.retarget.transfer import require_whole_body
from lightning_fit.synth.people.assets import Assets
from lightning_fit.synth.people.chart import SkinChart
from lightning_fit.synth.people.drape import Drape, Figure
from lightning_fit.synth.people.features import Features
from lightning_fit.synth.people.hair import hair_colour
from lightning_fit.synth.people.identity import Identities, default_identities
from lightning_fit.synth.people.items import dress
from lightning_fit.synth.people.person import Person
from lightning_fit.synth.people.skin import SkinLibrary
from lightning_fit.synth.people.wardrobe import choose_outfit


class Population:
    """Everyone who can be made from a body, with procedural skin, hair and clothes.

    On the open body, male and female shapes are Gaussians over betas and face identity together, each fitted to 400 of
    Anny's adults. A neutral model file has its unit Gaussian split along the direction in which the open body's men and
    women differ. Neutral people come from the unit Gaussian, and a gendered file gives only its own gender. Normal
    draws are cut off at 2.5.

    Args:
        body: Any whole body.
        assets: A folder of your own textures and garments.
        clothed: Whether everyone wears at least a top and a bottom. Those who do not still have hair.
        identities: The shapes of each gender, which are drawn equally often. With the gendered files at hand, `{"male":
            Identities.of(load_body(MALE_FILE), body), ...}` draws through the paper's gendered-to-neutral mapping.
    """

    def __init__(
        self,
        body: BodyModel,
        assets: str | Path | None = None,
        *,
        clothed: bool = True,
        identities: Mapping[str, Identities] | None = None,
    ) -> None:
        require_whole_body(body)
        self.body, self.clothed = body, clothed
        self.assets = Assets() if assets is None else Assets.read(assets)
        self.chart = SkinChart(body)
        self.identities = identities or default_identities(self.chart)
        self.skins = SkinLibrary(self.chart, self.assets.faces, self.assets.bodies)
        self._drape, self._proportions = Drape(self.chart), Proportions(body)
        self._eyeballs = bool(self.chart.vertices.eyeball.any())
        basis = body.mesh.basis[..., : body.num_betas + body.num_face_identity]
        self._basis = np.ascontiguousarray(basis.flatten(0, 1).numpy(force=True))

    def sample(self, rng: np.random.Generator) -> Person:
        """A person who depends on nothing but the state of `rng`."""
        gender = list(self.identities)[rng.integers(len(self.identities))]
        coefficients = self.identities[gender].sample(rng)
        coefficients = np.pad(coefficients, (0, self._basis.shape[1] - len(coefficients)))
        shaped = (self.body.data.template + (self._basis @ coefficients).reshape(-1, 3)).astype(np.float32)

        skin = self.skins.sample(rng)
        hair = hair_colour(rng, skin.face.mean)
        features = Features(rng, skin, hair, gender, self._eyeballs)
        outfit = choose_outfit(rng, gender, skin.face.mean, hair, self.assets, self.clothed)
        displacement = dress(Figure(self._drape, shaped), outfit)
        betas, face_identity = np.split(coefficients, [self.body.num_betas])
        return Person(
            gender=gender,
            betas=betas,
            face_identity=face_identity if len(face_identity) else None,
            displacement=displacement,
            sole=float(shaped[:, 1].min() - (shaped[:, 1] + displacement[:, 1]).min()),
            features=features,
            outfit=outfit,
            chart=self.chart,
            proportions=self._proportions,
        )
