"""NetCDF files, through xarray where it is installed."""

import math
from pathlib import Path
from typing import Any

from inp_lightning.data.formats.limits import check_size
from inp_lightning.errors import UserError

NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def is_netcdf(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in NETCDF_MARKS


def netcdf_frame(path: Path) -> Any:
    """A row for each combination of the file's coordinates."""
    data = open_netcdf(path)
    rows = math.prod(data.sizes.values())
    check_size(path, rows=rows, cells=rows * len(data.variables))
    return data.to_dataframe().reset_index() if data.sizes else data.expand_dims("index").to_dataframe()


def open_netcdf(path: Path) -> Any:
    """The file's Dataset, without the variables that only give the bounds of a coordinate."""
    try:
        import xarray

        with xarray.open_dataset(path, decode_timedelta=False) as data:
            data = data.drop_vars(
                [each.attrs.get("bounds") for each in data.coords.values()], errors="ignore"
            )
            check_size(path, cells=sum(math.prod(each.shape) for each in data.data_vars.values()))
            return data.load()
    except UserError:
        raise
    except (ImportError, OSError, ValueError) as error:
        raise UserError(
            f"Cannot read {path} as NetCDF: {str(error).splitlines()[0]} Check the file, and that xarray can open "
            "it: pip install xarray h5netcdf h5py."
        ) from error
