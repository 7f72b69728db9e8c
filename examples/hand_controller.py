"""A prosthesis controller with a watchdog. Start `emgd run SOURCE --decoder FILE`, then:

python hand_controller.py [ENDPOINT]
"""

import sys
import time

from emgd import Client

# Events come every 50 ms, even when the signal is lost. Two missed ones mean that the daemon is gone.
WATCHDOG_S = 0.125

# The motor that each movement turns, and which way.
MOTORS = {
    "open hand": ("grip", -1),
    "close hand": ("grip", +1),
    "flex wrist": ("wrist", +1),
    "extend wrist": ("wrist", -1),
    "pronate": ("forearm", +1),
    "supinate": ("forearm", -1),
}


def drive(speeds, reason):
    """Put the hand's own interface here. A motor that is not named stops."""
    motors = " ".join(f"{motor} {speed:+.2f}" for motor, speed in speeds.items() if speed)
    print(f"{motors or 'stop'} ({reason})", flush=True)


def speeds_for(event):
    """Opposite movements of one motor cancel, and a movement that is not in the table moves nothing."""
    speeds = {}
    for movement in event.movements:
        if movement.lower() in MOTORS:
            motor, direction = MOTORS[movement.lower()]
            speeds[motor] = speeds.get(motor, 0) + direction * event.speed
    return speeds


with Client(*sys.argv[1:], topics=["movement"]) as client:
    try:
        while True:
            event = client.receive(WATCHDOG_S)
            if event is None:
                drive({}, "no events")
            # It waited in a queue. Across hosts this needs synchronised clocks.
            elif time.time() - event.sent_unix_s > WATCHDOG_S:
                drive({}, "late event")
            else:
                drive(speeds_for(event), event.fault or event.movement)
    except KeyboardInterrupt:
        pass
    finally:
        drive({}, "controller ended")
