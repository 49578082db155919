"""The scenes of `rgb_array`. Most are read as the labels that they write, which needs no pixels."""

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import sdpgym
from sdpgym.envs.frames import Frame, register_picture
from sdpgym.envs.pictures import history, icons
from sdpgym.envs.pictures.canvas import scene_of
from sdpgym.envs.pictures.sketch import HEIGHT, WIDTH, WOOD, Sketch
from sdpgym.model import Variable
from sdpgym.problems import CATALOGUE, problem_class
from sdpgym.problems.inventory import LostSales
from support import RandomModel, refused

AXES = Figure().add_subplot()


def labels(problem, frames):
    """What the scene writes, all of which must lie within the picture."""
    for artist in [*AXES.texts, *AXES.collections]:
        artist.remove()
    scene_of(problem)(problem, frames, AXES)
    places = np.array([text.get_position() for text in AXES.texts])
    assert ((places > 0) & (places < (WIDTH, HEIGHT))).all()
    return [text.get_text() for text in AXES.texts]


def episode(problem, actions=None, steps=6):
    env = sdpgym.make(problem, render_mode="ansi")
    env.action_space.seed(0)
    env.reset(seed=0)
    for action in actions or [env.action_space.sample() for _ in range(steps)]:
        if env.step(action)[2]:
            break
    return env.unwrapped._frames


def test_every_problem_of_the_catalogue_has_a_scene():
    bare = (object.__new__(problem_class(name)) for name in CATALOGUE)
    assert [p.name for p in bare if scene_of(p) is history.draw_observations] == []


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("SmallInventory", {}),
        ("LotSizing", {"means": [0, 0], "initial_stock": -5}),
        ("LostSales", {"lead_time": 0, "penalty": 0}),
        ("LostSales", {"lead_time": 30}),
        ("Perishable", {"shelf_life": 1, "lead_time": 0}),
        ("Perishable", {"shelf_life": 40, "lead_time": 3, "waste_cost": 0, "max_stock": 50}),
        ("DualSourcing", {"lead_time": 1, "premium": 0}),
        ("Serial", {"lead_times": [1, 2, 3, 9, 1, 1, 2], "holding": [1] * 7}),
        ("Substitution", {"shelf_life": 9, "max_orders": (0, 3)}),
        ("BowserFuel", {"instance": "generated", "nodes": 1, "assets": 12, "periods": 2}),
        ("BowserLocation", {"instance": "generated", "nodes": 30, "periods": 2}),
        ("BowserLocation", {"instance": "generated", "nodes": 70, "periods": 1}),
        ("RandomLotSizing", {"periods": 2, "test_instances": 2}),
        ("RandomBowser", {"test_instances": 2}),
        ("Hydrothermal", {"stages": 2}),
        ("HydrothermalCascade", {"reservoirs": 1, "stages": 2, "outcomes": 1}),
        ("HydrothermalCascade", {"reservoirs": 21, "stages": 1, "outcomes": 1}),
        ("CheeseAdvertising", {"weeks": 2, "capacity": 0}),
        ("CheeseDiscovery", {"weeks": 1}),
        ("MarkovNewsvendor", {"case": "two-stage"}),
        ("Production", {"goods": 1, "stages": 1}),
        ("Portfolio", {"assets": 1, "stages": 2}),
        ("Airline", {"itineraries": 1, "dates": 2, "business_seats": 0}),
    ],
    ids=str,
)
def test_odd_sizes_are_drawn_from_the_first_step_to_the_last(name, parameters):
    problem = sdpgym.problem(name, **parameters)
    frames = episode(problem)
    assert labels(problem, frames[:1])
    assert labels(problem, frames)


def test_the_pipeline_and_the_shelves_show_the_state():
    problem = sdpgym.problem("LostSales", lead_time=3)
    frame = Frame(5, [4, 7, 2], [2], {"holding": 0, "lost_sales": 3 * problem.penalty})
    shown = labels(problem, [frame])
    assert {"stock 4", "3 lost", "asked for 2"} <= set(shown)
    assert "7, due in 1, 2, due in 2" in ", ".join(shown)


@pytest.mark.parametrize(("units", "crates"), [(0, 0), (7, 7), (2.5, 3), (45, 45)])
def test_a_crate_is_a_unit_even_beyond_the_room(units, crates):
    icons.shelves(sketch := Sketch(), (0, 0, 126, 190), units, 20)
    assert sum(fill == WOOD for _, fill, _, _ in sketch._shapes) == crates


@pytest.mark.parametrize("observation", ["belief", "raw"])
def test_the_tigers_belief_follows_bayes_rule_and_starts_anew(observation):
    problem = sdpgym.problem("Tiger", restart=True, observation=observation)
    actions = [0, 0, 1, 0, 0, 0]
    sounds = episode(sdpgym.problem("Tiger", restart=True, observation="raw"), actions)[-3:]
    odds = (0.85 / 0.15) ** sum(frame.observation[0] for frame in sounds)
    frames = episode(problem, actions)
    assert f"tiger on the left {odds / (1 + odds):.1%}" in labels(problem, frames)
    behind = "cost 100" if frames[3].costs["door"] > 0 else "prize 10"
    assert {behind, "tiger on the left 50.0%"} <= set(labels(problem, frames[:4]))


def test_a_flight_counts_the_connections_that_use_it_less_cancellations():
    problem = sdpgym.problem("Airline", itineraries=7, dates=2)
    # Products 2 and 38 are economy on AH and on AHB.
    seen = {"booked_2": 30, "cancelled_2": 3, "booked_38": 10, "booked_36": 4}
    frame = Frame(0, [seen.get(feature.name, 0) for feature in problem.features], [], {})
    shown = ", ".join(labels(problem, [frame]))
    assert "4/24, 37/215, A to H" in shown
    assert "4/24, 10/215, H to B" in shown


def picture(problem):
    env = sdpgym.make(problem, render_mode="rgb_array")
    env.reset(seed=0)
    env.step(0)
    return env.render()


def test_a_users_problem_gets_a_chart_until_it_is_given_a_picture():
    problem, calls = RandomModel(0).build(sdpgym.Finite(3)), []
    chart = picture(problem)
    register_picture(problem, lambda *given: calls.append(given) or given[2].set_facecolor("red"))
    own = picture(problem)
    assert own.shape == chart.shape == (480, 640, 3)
    assert (own[200, 300].tolist(), chart[200, 300].tolist()) == ([255, 0, 0], [255] * 3)
    assert [frame.elapsed for frame in calls[0][1]] == [0, 1]
    assert scene_of(RandomModel(0).build(sdpgym.Finite(3))) is history.draw_observations


def test_a_subclass_keeps_its_parents_scene_unless_it_observes_other_things():
    class Renamed(LostSales):
        name = "$\\frac 倉"
        features = (Variable("$x_$", 0, 99), Variable("_y", 0, 99))

    class Mine(LostSales): ...

    assert scene_of(Mine()) is scene_of(LostSales())
    with matplotlib.rc_context({"figure.facecolor": "black", "figure.dpi": 30}):
        shown = picture(Renamed())
    assert (shown.shape, shown[0, 0].tolist()) == ((480, 640, 3), [255] * 3)
    register_picture(Mine, own := lambda problem, frames, axes: None)
    assert scene_of(Mine()) is own is not scene_of(LostSales())


def test_what_cannot_be_registered():
    with refused("for a problem or for its class, not 'LostSales'"):
        register_picture("LostSales", print)
    with refused(r"function of \(problem, frames, axes\)"):
        register_picture(LostSales, lambda axes: None)
