"""Logging to Weights & Biases. It never prompts, and its failures never end a run."""

import configparser
import hashlib
import math
import netrc
import os
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

from inp_lightning.data.files import read_versioned_json, write_versioned_json
from inp_lightning.errors import UserError, notify
from inp_lightning.reporting.training.history import FOLDER, SUMMARY_FIGURE

FORMAT_VERSION = 1
MODES = ("auto", "online", "offline", "disabled")
X_AXIS = "simulations"
CONNECTION_SECONDS = 30
# For a busy node or a slow file system.
SERVICE_START_SECONDS = 180
STAGING_VARIABLE = "WANDB_DATA_DIR"


class Tracker:
    """One W&B run for one `output_dir`. Runs that differ only in seed share a group."""

    def __init__(
        self,
        output_dir: str | Path,
        labels: Mapping[str, str | int],
        project: str = "inp-lightning",
        entity: str | None = None,
        group: str | None = None,
        tags: Sequence[str] = (),
        mode: str = "auto",
        **unknown: Any,
    ) -> None:
        if unknown:
            raise UserError(f"There is no logger.{min(unknown)}. Set project, entity, group, tags or mode.")
        if mode not in MODES:
            raise UserError(f"logger.mode is {mode!r}. Choose one of {', '.join(MODES)}.")
        # W&B's service may have started in another working directory.
        self.folder, self.labels, self.mode = Path(output_dir).absolute(), dict(labels), mode
        replication = f"-x{labels['replicates']}" if "replicates" in labels else ""
        group = group or "{simulator}-{model}-{acquisition}-batch{batch_size}".format(**labels) + replication
        self._identity: dict[str, Any] = {
            "project": project,
            "entity": entity,
            "group": group,
            "name": f"{group}-seed{labels['seed']}",
            "tags": [tags] if isinstance(tags, str) else [str(tag) for tag in tags],
        }
        self._run: Any = None
        self._has_failed = False

    def __enter__(self) -> Self:
        self._began = time.time()
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if self._run is None:
            return
        figure = self.folder / SUMMARY_FIGURE
        with self._harmless():
            if figure.is_file() and figure.stat().st_mtime >= self._began:
                import wandb

                self._run.log({"summary_figure": wandb.Image(str(figure))})
        with self._harmless():
            self._run.finish(exit_code=int(error is not None))
        self._run = None

    def log_round(self, row: Mapping[str, float], chosen: Mapping[str, Sequence[Any]]) -> None:
        """`chosen` has a column per parameter. The first round starts the W&B run."""
        if self._has_failed:
            return
        with self._harmless():
            self._run = self._run or self._start()
            import wandb

            table = wandb.Table(
                columns=list(chosen),
                data=[list(values) for values in zip(*chosen.values(), strict=True)],
                allow_mixed_types=True,
            )
            figures = {name: value for name, value in row.items() if math.isfinite(value)}
            self._run.log({**figures, "chosen_scenarios": table})

    def _start(self) -> Any:
        os.environ.setdefault("WANDB__SERVICE_WAIT", str(SERVICE_START_SECONDS))
        mode = _users_mode() if self.mode == "auto" else self.mode
        if mode == "online" and not _has_key():
            if self.mode == "online":
                notify("W&B has no key, so it logs offline. Run `wandb login`, then `wandb sync`.")
            mode = "offline"
        if mode == "online":
            try:
                return self._open(mode)
            except Exception as error:
                notify(f"W&B cannot be reached ({error}), so it logs offline. Upload with `wandb sync`.")
                mode = "offline"
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # offline means no traffic at all
        return self._open(mode)

    def _open(self, mode: Any) -> Any:
        import wandb

        patience = CONNECTION_SECONDS if mode == "online" else SERVICE_START_SECONDS
        run = wandb.init(
            **self._identity,
            id=self._run_id(),
            dir=self.folder,
            config=self.labels,
            mode=mode,
            resume="allow",  # offline too, where it makes `wandb sync` append each part to the one before
            reinit="create_new",
            settings=wandb.Settings(silent=True, console="off", init_timeout=patience),
        )
        run.define_metric(X_AXIS)
        run.define_metric("*", step_metric=X_AXIS)
        return run

    def _run_id(self) -> str:
        """The same when a run resumes, and another when its labels change."""
        path = self.folder / FOLDER / "tracking.json"
        if not path.exists():
            write_versioned_json(path, {"token": uuid.uuid4().hex}, FORMAT_VERSION)
        token = read_versioned_json(path, FORMAT_VERSION)["token"]
        labels = sorted(label for label in self.labels.items() if label[0] != "replicates")
        return hashlib.sha256(repr((token, labels)).encode()).hexdigest()[:12]

    @contextmanager
    def _harmless(self) -> Iterator[None]:
        try:
            with _staging_in(self.folder / "wandb" / "data"):
                yield
        except Exception as error:
            if not self._has_failed:
                notify(f"W&B failed ({error}). The run goes on without it, and metrics.csv is complete.")
            self._has_failed = True


@contextmanager
def _staging_in(folder: Path) -> Iterator[None]:
    """An offline run needs its staged tables until it is synced, and a home folder's quota is often small."""
    if STAGING_VARIABLE in os.environ:
        yield
        return
    os.environ[STAGING_VARIABLE] = str(folder)
    try:
        yield
    finally:
        del os.environ[STAGING_VARIABLE]


def _users_mode() -> str:
    """What WANDB_MODE or `wandb offline` has set. Asking W&B would start its service, which may go online."""
    shared = Path(os.environ.get("WANDB_CONFIG_DIR", "~/.config/wandb")).expanduser()
    local = [
        Path(root, name) for root in (".", os.environ.get("WANDB_DIR", ".")) for name in ("wandb", ".wandb")
    ]
    settings = configparser.ConfigParser(interpolation=None)
    settings.read([folder / "settings" for folder in (shared, *local)])
    saved = settings.get("default", "mode", fallback="online")
    return os.environ.get("WANDB_MODE") or saved


def _has_key() -> bool:
    """Whether W&B could log in without asking."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlsplit(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    try:
        path = os.environ.get("NETRC") or Path.home() / ("_netrc" if os.name == "nt" else ".netrc")
        return host in netrc.netrc(path).hosts
    except (OSError, ValueError, netrc.NetrcParseError):
        return False
