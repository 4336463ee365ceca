"""Turns the flags of `run` and `characterise` into a campaign's orders."""

from argparse import Namespace
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from labrig.cli.output import warn
from labrig.errors import InputError, suggestion
from labrig.running.orders import CellOrders, Options, Orders, Start, check_place
from labrig.running.stored import read_interrupted
from labrig.settings.cell import Cell, load_cell
from labrig.settings.protocol import Experiment
from labrig.settings.rig import check_channel_name

T = TypeVar("T")
Prepare = Callable[[Mapping[str, Cell]], Mapping[str, tuple[Cell, Sequence[Experiment]]]]
"""From the cells by channel, each one's file as it is to be run, and its protocols."""

_FROM_THE_RUN = ("cell", "out", "method", "use_surface", "sample", "operator", "notes")


def new_orders(arguments: Namespace, prepare: Prepare, may_grow: bool) -> Orders:
    """`may_grow` says that more protocols will follow those that `prepare` gives."""
    needed = {
        "--cell (or --channel NAME=CELL)": arguments.cell or arguments.channel,
        "--out": arguments.out,
        "--rig or --sim": arguments.rig or arguments.sim,
    }
    if missing := [flag for flag, given in needed.items() if not given]:
        raise InputError(f"{arguments.command} needs {', and '.join(missing)}")
    if arguments.use_surface and arguments.method not in (None, "joint"):
        raise InputError("--use-surface is for the method joint")
    cells = load_cells(arguments)
    check_place(arguments.out, 1 + may_grow, named="" not in cells)
    socs = by_channel("--soc", arguments.soc, cells)
    samples = by_channel("--sample", [_sample(text, cells) for text in arguments.sample], cells)
    options = Options(
        method=arguments.method or "joint",
        use_surface=arguments.use_surface,
        command=arguments.command,
        operator=arguments.operator or "",
        notes=arguments.notes or "",
    )
    options = _with_rig(options, arguments)
    orders = []
    for name, (cell, experiments) in prepare(cells).items():
        check_place(arguments.out, len(experiments), named=bool(name))
        soc = socs.get(name)
        start = Start() if soc is None else Start(soc, soc_known=True)
        orders.append(CellOrders(name, cell, experiments, start, soc, samples.get(name, "")))
    return Orders(arguments.out, orders, options, arguments.trust_cell)


def resumed_orders(arguments: Namespace) -> Orders:
    for name in _FROM_THE_RUN:
        if getattr(arguments, name):
            raise InputError(
                f"--{name.replace('_', '-')} does not go with --resume, which takes it from the run"
            )
    if any("=" in text for text in arguments.channel):
        raise InputError("with --resume, --channel takes a name alone: the cell is the run's")
    orders = read_interrupted(arguments.resume, warn, list(dict.fromkeys(arguments.channel)))
    if (command := orders.options.command) != arguments.command:
        raise InputError(
            f"{arguments.resume} was begun by `labrig {command}`",
            f"`labrig {command} --resume {arguments.resume}` goes on with it.",
        )
    socs = by_channel("--soc", arguments.soc, [each.name for each in orders.cells])
    return replace(
        orders,
        cells=[_at_soc(each, socs.get(each.name)) for each in orders.cells],
        options=_with_rig(orders.options, arguments),
        trust_cell=arguments.trust_cell,
    )


def _at_soc(orders: CellOrders, soc: float | None) -> CellOrders:
    """The user has moved the cell's charge, so its old voltage says nothing."""
    if soc is None:
        return orders
    start = replace(orders.start, soc=soc, soc_known=True, rest_voltage=None)
    return replace(orders, start=start, planned_soc=orders.planned_soc if start.resumed else soc)


def _with_rig(options: Options, arguments: Namespace) -> Options:
    """A resumed campaign keeps its rig, or its simulation, unless another is given."""
    if not (arguments.rig or (options.rig and not arguments.sim)):
        # The simulated cell is made anew, as full as the count says and not as it first was.
        kept = [switch for switch in options.switches if not switch.startswith("soc=")]
        return replace(
            options,
            rig=None,
            switches=arguments.set or kept,
            simulated_speed=arguments.speed or options.simulated_speed,
        )
    if arguments.sim or arguments.speed or arguments.fault or arguments.set or arguments.truth:
        raise InputError(
            "--sim, --speed, --fault, --set and --truth do not go with --rig",
            "Give them to `labrig sim`.",
        )
    rig = str(arguments.rig.absolute()) if arguments.rig else options.rig
    return replace(options, rig=rig, switches=(), simulated_speed=None)


def load_cells(arguments: Namespace) -> dict[str, Cell]:
    """By channel. That of --cell has no name."""
    return {name: load_cell(file) for name, file in _cell_files(arguments).items()}


def _cell_files(arguments: Namespace) -> dict[str, str]:
    if not (arguments.channel or arguments.cell):
        raise InputError(f"{arguments.command} needs --cell (or --channel NAME=CELL)")
    if not arguments.channel:
        return {"": arguments.cell}
    if arguments.cell:
        raise InputError("give --cell for one cell, or --channel for each of several, not both")
    files: dict[str, str] = {}
    for text in arguments.channel:
        name, _, file = text.partition("=")
        if not file:
            raise InputError(f"--channel {text} is not NAME=CELL")
        try:
            check_channel_name(name)
        except ValueError as error:
            raise InputError(f"--channel: {error}") from None
        if name.lower() in map(str.lower, files):
            raise InputError(f"--channel {name} is given twice")
        files[name] = file
    return files


def _sample(text: str, names: Collection[str]) -> tuple[str | None, str]:
    """With one unnamed cell, an equals sign is just part of the sample's name."""
    name, sign, sample = text.partition("=")
    return (name, sample) if sign and "" not in names else (None, text)


def by_channel(
    flag: str, given: Sequence[tuple[str | None, T]], names: Collection[str]
) -> dict[str, T]:
    """A value with no name is for every cell that has none of its own."""
    values = {name: value for named, value in given if named is None for name in names}
    for name, value in given:
        if name is not None and (not name or name not in names):
            hint = "no --channel is given" if "" in names else suggestion(name, names)
            raise InputError(f"{flag} names the channel {name!r}; {hint}")
        if name is not None:
            values[name] = value
    return values
