"""The verbs on a density. It is made by a verb of its own, so it has no `prepare` or `fit`."""

import numpy as np
import xarray as xr

from xsrpde.arrays import Array, Geometry
from xsrpde.fits.maps import PredictOptions, check_map_size, on_target, place_target
from xsrpde.fits.model import Model
from xsrpde.fits.parts import part
from xsrpde.fits.regions import AREA, REGION, AggregateOptions, Regions, labelled_areas
from xsrpde.fits.storage import description_of
from xsrpde.fits.ugrid import read_mesh
from xsrpde.geometry.locate import Located, interpolate
from xsrpde.labelled.mesh import Mesh, region_of, triangulation_of
from xsrpde.labelled.names import NODE, carried_coords
from xsrpde.labelled.targets import read_target
from xsrpde.limits import POINT_BLOCK
from xsrpde.models.density.core import LOG_ZERO
from xsrpde.models.density.fitting import KIND, stated_area
from xsrpde.parallel.compute import computed
from xsrpde.parallel.slices import Output, Plan, map_slices


class DensityModel(Model):
    kind = KIND
    noun = "a density"
    title = "Density"
    verbs = frozenset({"predict", "aggregate", "mesh"})

    def restore(self, result: xr.Dataset, verb: str) -> xr.Dataset:
        return result

    def predict(self, result: xr.Dataset, options: PredictOptions) -> xr.Dataset:
        options.refuse_distributions(self.noun)
        if options.se or options.rasters is not None or options.time is not None:
            raise ValueError("se=, rasters= and time= do not apply to a density. Leave them out.")
        mesh = read_mesh(result)
        groups = dict(result["status"].sizes)
        target = read_target(options.target, options.resolution, mesh)
        nodal = part(result, "density")
        lazy = target.chunks or nodal.chunks
        if not lazy:
            check_map_size(groups, target.sites.sizes)
        found = map_slices(
            _evaluate,
            {"nodal": nodal, **place_target(target, mesh)},
            {"density": Output(per_point=True)},
            Plan(groups, target.sites.sizes, block=POINT_BLOCK),
            mesh=mesh,
            method=description_of(result, "predict")["method"],
        )
        density = found["density"]
        maps = {
            "prediction": density.copy(),
            "density": density,
            "intensity": density * part(result, "n_obs"),
        }
        for name, values in maps.items():
            attrs = result["intensity" if name == "intensity" else "density"].attrs
            values.attrs = {key: attrs[key] for key in ("long_name", "units") if key in attrs}
        labelled = on_target(maps, target, carried_coords(result, groups))
        return labelled if lazy else computed(labelled, options.progress)

    def aggregate(self, result: xr.Dataset, options: AggregateOptions) -> xr.Dataset:
        """The expected count in each polygon, or its mean intensity."""
        options.refuse_distributions(self.noun)
        mesh = read_mesh(result)
        method = description_of(result, "aggregate")["method"]
        nodal = part(result, "density").transpose(..., NODE)
        group_dims = nodal.dims[:-1]
        regions = Regions.read(options.regions, mesh)

        def mass_and_area(polygon: Geometry) -> tuple[Array, float]:
            located, areas = regions.overlay.gauss_nodes(polygon)
            return _density_at(nodal.values, mesh, located, method) @ areas, areas.sum()

        masses, areas = zip(*map(mass_and_area, regions.polygons), strict=True)
        # The mesh's shore is simplified, so scale to the total inside the true one.
        total, _ = mass_and_area(region_of(mesh).polygon)
        shares = np.stack(masses, axis=-1) / np.asarray(total)[..., None]
        prediction = xr.Variable((*group_dims, REGION), shares) * part(result, "n_obs")
        long_name = "expected events"
        scale, unit = stated_area(mesh)
        area = labelled_areas(np.array(areas) / scale, unit)
        if options.how == "mean":
            prediction = prediction / area.where(area > 0)
            long_name = "mean intensity"
        prediction = prediction.where(area > 0)
        prediction.attrs = {"long_name": long_name}
        coords = carried_coords(result, group_dims).assign_coords({REGION: regions.index})
        return coords.assign({"prediction": prediction, AREA: area})


def _density_at(nodal: Array, mesh: Mesh, located: Located, method: str) -> Array:
    """Between nodes the heat estimate is linear, and the penalised one is in its logarithm."""
    triangulation = triangulation_of(mesh)
    if method == "heat":
        return interpolate(triangulation, located, nodal)
    logs = interpolate(triangulation, located, np.log(np.maximum(nodal, np.exp(LOG_ZERO))))
    return np.where(logs < LOG_ZERO + 1, 0.0, np.exp(logs))


def _evaluate(
    nodal: Array, triangle: Array, barycentric: Array, mesh: Mesh, method: str
) -> dict[str, Array]:
    located = Located(triangle[0], barycentric[0])
    return {"density": _density_at(nodal, mesh, located, method)}
