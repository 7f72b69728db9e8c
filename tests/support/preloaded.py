"""What the process behind `support.command` loads, once."""

import gc
import importlib

from emgd.cli import build
from emgd_dsp import warm

for module in (
    *("emgd.api.studies.running", "emgd.batch.export", "emgd.exam.run", "emgd.exam.patient", "jinja2"),
    *("emgd_dsp.decompose", "scipy.interpolate", "scipy.optimize", "scipy.signal", "support.command"),
    *("emgd.app.routes", "emgd.display.trends", "support.patience"),
    *("emgd.service.learner", "emgd.service.monitor", "support.spawning"),
    "pytest",  # multiprocessing runs the parent's script again in each child
):
    importlib.import_module(module)
build()
if warm.is_compiled():
    warm.warm_up()
gc.freeze()
