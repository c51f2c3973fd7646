"""GTSAM's Levenberg-Marquardt method on the problems of `datasets`."""

import time
from typing import NamedTuple

import gtsam
import numpy as np
from gtsam.symbol_shorthand import C, P

from .datasets import Bundle, PoseGraph

# GTSAM looks along +z where the bundles' cameras look along −z.
_FLIP = np.diag([1.0, -1.0, -1.0])
# GTSAM puts the rotation first, and jaxlie the translation.
_SWAPPED = [3, 4, 5, 0, 1, 2]
# The first pose's deviation adds to all the others, the least of which are about 10⁻⁴.
_HELD = 1e-7


class Answer(NamedTuple):
    fun: float
    nit: int
    seconds: float  # without building the graph


def solve_poses(data: PoseGraph, tolerance: float) -> Answer:
    return _solve(*_graph_of(data), gtsam.LevenbergMarquardtParams(), tolerance)


def covariances(data: PoseGraph) -> np.ndarray:
    """Of each pose in three dimensions at GTSAM's minimum, in the order of jaxlie's tangents."""
    (graph, start), settings = _graph_of(data), gtsam.LevenbergMarquardtParams()
    settings.setRelativeErrorTol(1e-12)
    settings.setAbsoluteErrorTol(0)
    found = gtsam.LevenbergMarquardtOptimizer(graph, start, settings).optimize()
    marginals = gtsam.Marginals(graph, found)
    blocks = np.array([marginals.marginalCovariance(i) for i in range(len(data.poses))])
    return blocks[:, _SWAPPED][:, :, _SWAPPED]


def _graph_of(data: PoseGraph) -> tuple[gtsam.NonlinearFactorGraph, gtsam.Values]:
    planar, graph, start = data.poses.shape[1] == 3, gtsam.NonlinearFactorGraph(), gtsam.Values()
    order = [0, 1, 2] if planar else _SWAPPED
    between = gtsam.BetweenFactorPose2 if planar else gtsam.BetweenFactorPose3

    def pose(v: np.ndarray) -> gtsam.Pose2 | gtsam.Pose3:
        return gtsam.Pose2(*v) if planar else gtsam.Pose3(gtsam.Rot3.Expmap(v[3:]), v[:3])

    # GTSAM's own square root of an information matrix is wrong if that is singular.
    roots = np.linalg.qr(data.weights[..., order], "r")
    roots *= np.copysign(1, roots.diagonal(axis1=1, axis2=2))[..., None]
    for (i, j), measured, root in zip(data.pairs, data.measured, roots, strict=True):
        graph.add(between(i, j, pose(measured), gtsam.noiseModel.Gaussian.SqrtInformation(root)))
    for i, v in enumerate(data.poses):
        start.insert(i, pose(v))
    # A tight prior holds the first pose. Unlike a hard constraint, it allows Cholesky's method.
    prior = graph.addPriorPose2 if planar else graph.addPriorPose3
    prior(0, pose(data.poses[0]), gtsam.noiseModel.Isotropic.Sigma(len(order), _HELD))
    return graph, start


def solve_bundle(data: Bundle, tolerance: float, huber: float | None = None) -> Answer:
    graph, start, noise = (
        gtsam.NonlinearFactorGraph(),
        gtsam.Values(),
        gtsam.noiseModel.Unit.Create(2),
    )
    if huber:
        noise = gtsam.noiseModel.Robust.Create(
            gtsam.noiseModel.mEstimator.Huber.Create(huber), noise
        )
    for i, j, (u, v) in zip(data.camera_of, data.point_of, data.pixels, strict=True):
        graph.add(gtsam.GeneralSFMFactorCal3Bundler(np.array([u, -v]), noise, C(i), P(j)))
    for i, camera in enumerate(data.cameras):
        rotation = gtsam.Rot3(_FLIP @ gtsam.Rot3.Expmap(camera[:3]).matrix())
        pose = gtsam.Pose3(rotation, _FLIP @ camera[3:6]).inverse()
        start.insert(
            C(i), gtsam.PinholeCameraCal3Bundler(pose, gtsam.Cal3Bundler(*camera[6:], 0, 0))
        )
    for j, point in enumerate(data.points):
        start.insertPoint3(P(j), point)
    return _solve(graph, start, gtsam.LevenbergMarquardtParams.CeresDefaults(), tolerance)


def _solve(
    graph: gtsam.NonlinearFactorGraph,
    start: gtsam.Values,
    settings: gtsam.LevenbergMarquardtParams,
    tolerance: float,
) -> Answer:
    settings.setRelativeErrorTol(tolerance)
    settings.setAbsoluteErrorTol(0)
    settings.setMaxIterations(500)
    started = time.perf_counter()
    optimizer = gtsam.LevenbergMarquardtOptimizer(graph, start, settings)
    optimizer.optimize()
    return Answer(optimizer.error(), optimizer.iterations(), time.perf_counter() - started)
