"""A job packed for another machine, with the user's own code inside."""

import pickle
import site
import sys
import sysconfig
import threading
import uuid
from types import ModuleType

from jaxpop.runtime.choices import Choices
from jaxpop.scans.job import Job
from jaxpop.scans.store.manifest import INCIDENTAL
from jaxpop.version import __version__

_registry_lock = threading.Lock()


class SerialisedJob:
    def __init__(self, job: Job, choices: Choices) -> None:
        self.label, self.choices = uuid.uuid4().hex, choices
        self._content = _pickled(job)
        self._version, self._record = __version__, _record(job)

    def open(self) -> Job:
        """Return the job, if it computes here what it did where it was packed."""
        remedy = "give the workers the same environment and files as the process that scans"
        if self._version != __version__:
            raise ValueError(f"a worker has jaxpop {__version__}, not {self._version}; {remedy}")
        try:
            job: Job = pickle.loads(self._content)
            record = _record(job)
        except (ImportError, AttributeError) as error:
            raise ValueError(f"a worker cannot rebuild the model ({error}); {remedy}") from error
        if changed := [name for name in record if record[name] != self._record.get(name)]:
            raise ValueError(
                f"on a worker the model computes something else (see {', '.join(changed)}); "
                f"{remedy}"
            )
        return job


def _record(job: Job) -> dict[str, object]:
    return {name: v for name, v in job.study.attributes().items() if name not in INCIDENTAL}


def _pickled(job: Job) -> bytes:
    """Pickle the job with any module that is not installed, such as a model file's neighbour."""
    import cloudpickle

    with _registry_lock:
        registered = cloudpickle.list_registry_pickle_by_value()
        own = [module for module in _own_modules() if module.__name__ not in registered]
        try:
            for module in own:
                cloudpickle.register_pickle_by_value(module)
            return cloudpickle.dumps(job)
        except (pickle.PicklingError, TypeError, RecursionError):
            pass  # One of them holds a lock, say. The workers may still be able to import it.
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps(job)
    except (pickle.PicklingError, TypeError) as error:
        raise TypeError(
            f"the model cannot be sent to workers ({error}); keep open files, locks and the like "
            "out of its functions"
        ) from error


def _own_modules() -> list[ModuleType]:
    paths = sysconfig.get_paths()
    installed = (paths["stdlib"], *site.getsitepackages(), site.getusersitepackages())
    files = {
        module: vars(module).get("__file__") or ""
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType and module.__name__ == name
        if name.partition(".")[0] not in ("jaxpop", "__main__")
    }
    return [
        module
        for module, file in files.items()
        if file.endswith(".py") and not file.startswith(installed) and "site-packages" not in file
    ]
