"""Lengthens the times after which emgd gives up on what is late, in a process that a test has forked.

Any process of a test may be held up for seconds. The daemon would then rightly pass over samples, and the
display drop events. With these times both only run late, and give the same results.
"""

from emgd.display import page, subscriber
from emgd.service import control, daemon, overload, replay
from emgd_drivers.lsl import inlet

LATE_S = 60


def be_patient():
    overload.SKIP_S, overload.SHED_S = LATE_S, (LATE_S,) * len(overload.SHED_S)
    daemon.LAST_MOVEMENT_S = daemon.LAST_LOOK_S = control.ANSWER_S = LATE_S
    replay.JOIN_S = replay.PATIENCE_S = LATE_S
    inlet.BUFFER_S = inlet.CONNECT_S = LATE_S
    subscriber.MAX_LAG_S = page.MAX_WAIT_S = LATE_S
