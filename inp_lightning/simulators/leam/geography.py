"""Counties, and the people who commute and fly between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from inp_lightning.data.reading.geography import read_commuting, read_counties
from inp_lightning.data.runs import Graph
from inp_lightning.errors import UserError

BUILT_IN_COUNTIES = Path(__file__).with_name("counties.csv")
BUILT_IN_ROUTES = Path(__file__).with_name("routes.csv")

WORKER_SHARE = 0.45
COMMUTE_KILOMETRES = 50
SMALLEST_MODELLED_FLOW = 20
EARTH_KILOMETRES = 6371
PASSENGERS_PER_ROUTE = 250

States = str | int | Sequence[str | int]


@dataclass(frozen=True, eq=False)
class Geography:
    """`commuters` and `passengers` are people a day as (home, destination); the rest is by county.

    The diagonal of `commuters` holds those who work in their own county. `arrivals` counts air passengers
    from anywhere, the modelled counties or not.
    """

    fips: tuple[str, ...]
    population: np.ndarray
    commuters: csr_array
    passengers: csr_array
    arrivals: np.ndarray

    def graph(self) -> Graph:
        flows = (self.commuters + self.passengers).tocoo()
        return Graph(
            np.stack(flows.coords).astype(np.int64),
            flows.data.astype(np.float32),
            (self.population / self.population.sum()).astype(np.float32),
        )


def load_geography(
    states: States, counties: str | Path | None = None, commuting: str | Path | None = None
) -> Geography:
    """Where a file is not given, the built-in counties or modelled commuting stand in."""
    built_in = pd.read_csv(BUILT_IN_COUNTIES, dtype={"fips": str}, index_col="fips")
    table = built_in if counties is None else read_counties(counties).set_index("fips")
    table = _in_states(table[table["population"] >= 1].sort_index(), states, built_in["state"])
    population = table["population"].to_numpy(dtype=float).round()

    if commuting is not None:
        flows = read_commuting(commuting)
        commuters = _flow_matrix(table.index, flows["origin"], flows["destination"], flows["workers"])
        if not commuters.nnz:
            raise UserError(
                f"{commuting} has no flow among the chosen counties, such as {table.index[0]}. "
                "Give a file that covers simulator.states."
            )
    elif len(unplaced := table.index.difference(built_in.index)):
        raise UserError(
            f"Commuting cannot be modelled for {len(unplaced)} counties of {counties}, such as "
            f"{unplaced[0]}, whose location is unknown. Give simulator.commuting too."
        )
    else:
        commuters = _radiation_flows(population, built_in.loc[table.index])

    routes = pd.read_csv(BUILT_IN_ROUTES, dtype={"first": str, "second": str})
    each_way = routes["routes"] * PASSENGERS_PER_ROUTE / 2
    outbound = _flow_matrix(table.index, routes["first"], routes["second"], each_way)
    arrivals = sum(
        each_way.groupby(routes[end]).sum().reindex(table.index, fill_value=0).to_numpy()
        for end in ("first", "second")
    )
    return Geography(tuple(table.index), population, commuters, csr_array(outbound + outbound.T), arrivals)


def _in_states(counties: pd.DataFrame, states: States, state_names: pd.Series) -> pd.DataFrame:
    wanted = [str(state) for state in ([states] if isinstance(states, str | int) else states or ())]
    if wanted == ["all"] and len(counties):
        return counties
    code_of = {name.lower(): fips[:2] for fips, name in state_names.items()}
    codes = [code_of.get(state.lower(), state.zfill(2)) for state in wanted]
    present = counties.index.str[:2]
    if not codes or not set(codes) <= set(present):
        absent = [state for state, code in zip(wanted, codes, strict=True) if code not in present]
        raise UserError(
            f"There are no inhabited counties for simulator.states={absent}. Give state names such as Texas, "
            "two-digit FIPS codes, or all."
        )
    return counties[present.isin(codes)]


def _flow_matrix(fips: pd.Index, origins: pd.Series, destinations: pd.Series, people: pd.Series) -> csr_array:
    """Flows with an end outside the modelled counties are left out."""
    rows, columns = fips.get_indexer(origins), fips.get_indexer(destinations)
    counts = people.to_numpy(dtype=float)
    inside = (rows >= 0) & (columns >= 0) & (counts > 0)
    return csr_array((counts[inside], (rows[inside], columns[inside])), shape=(len(fips), len(fips)))


def _radiation_flows(population: np.ndarray, places: pd.DataFrame) -> csr_array:
    """The radiation model (Simini et al. 2012), damped with distance. Fewer leave a large county for work."""
    longitude, latitude = np.radians(places[["longitude", "latitude"]].to_numpy().T)
    on_globe = EARTH_KILOMETRES * np.stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], axis=1
    )
    flows = np.zeros((len(population), len(population)), dtype=np.float32)
    for home, residents in enumerate(population):
        distance = np.linalg.norm(on_globe - on_globe[home], axis=1)
        others = np.argsort(distance, kind="stable")
        others = others[others != home]
        within = residents + np.cumsum(population[others])
        pull = population[others] / (within * (within - population[others]))
        pull *= np.exp(-distance[others] / COMMUTE_KILOMETRES)
        workers = WORKER_SHARE * residents
        leaving = np.round(workers * 0.4 / (1 + np.sqrt(residents / 1e6)) * pull / pull.sum())
        flows[home, others] = np.where(leaving >= SMALLEST_MODELLED_FLOW, leaving, 0)
        flows[home, home] = np.ceil(workers) - flows[home].sum()
    return csr_array(flows).astype(float)
