/* One channel of EMG from an Arduino Uno (or any ATmega328P at 16 MHz) to emgd: 10 bits at 10 kHz.
 *
 *     emgd run serial:/dev/ttyACM0,baud=1000000
 *
 * A person may be connected only through an isolated amplifier: USB joins this board to the mains-powered
 * computer. Feed the amplifier's output to A0, centred on 2.5 V and within 0 to 5 V.
 * docs/how-to/arduino.md has the rest.
 */

#include <avr/sleep.h>

#include "emgd_frame.c"

static const float AMPLIFIER_GAIN = 1000.0f; /* set this to your amplifier's, or give emgd --scale */
static const float REFERENCE_UV = 5e6f;
static const uint16_t RATE_HZ = 10000;
static const uint32_t BAUD = 1000000;     /* 16 MHz gives it exactly */
static const uint16_t FRAME_SAMPLES = 32; /* 3.2 ms */

/* A count is sent 64 times larger, so that the converter's limits are the frame's, and emgd sees clipping. */
static const int16_t STRETCH = 64;

static uint8_t frame[EMGD_FRAME_BYTES(1, FRAME_SAMPLES, 2)];
static emgd_framer framer;

/* From the timer to the loop. The 8-bit positions wrap with the array, and are read in one instruction. */
static volatile uint16_t conversions[256];
static volatile uint8_t written;
static uint8_t taken;

/* The only interrupt, so nothing delays it. It takes the last conversion, and starts the next. */
ISR(TIMER1_COMPA_vect)
{
    const uint16_t conversion = ADC;
    ADCSRA |= _BV(ADSC);
    conversions[written++] = conversion;
}

/* The UART has no flow control, so this takes 0.9 ms a frame whether or not anybody listens. */
static void send(const uint8_t *bytes, size_t length)
{
    for (; length > 0; length--) {
        UDR0 = *bytes++;
        loop_until_bit_is_set(UCSR0A, UDRE0);
    }
}

void setup()
{
    emgd_init(&framer, frame, sizeof frame, 1, FRAME_SAMPLES, 2, RATE_HZ,
              REFERENCE_UV / 1024 / AMPLIFIER_GAIN / STRETCH);
    noInterrupts();
    TIMSK0 = 0; /* millis() would make the sampling jitter */

    UBRR0 = F_CPU / 16 / BAUD - 1;
    UCSR0A = 0;
    UCSR0C = _BV(UCSZ01) | _BV(UCSZ00); /* 8N1 */
    UCSR0B = _BV(TXEN0);

    /* A0 against the supply. At F_CPU / 64 a conversion takes 52 us, and 25 of its cycles fit a period. */
    DIDR0 = _BV(ADC0D);
    ADMUX = _BV(REFS0);
    ADCSRA = _BV(ADEN) | _BV(ADSC) | _BV(ADPS2) | _BV(ADPS1);
    loop_until_bit_is_clear(ADCSRA, ADSC);

    TCCR1A = 0;
    TCCR1B = _BV(WGM12) | _BV(CS10); /* count clock cycles up to OCR1A */
    OCR1A = F_CPU / RATE_HZ - 1;
    TCNT1 = 0;
    TIFR1 = _BV(OCF1A);
    TIMSK1 = _BV(OCIE1A);
    set_sleep_mode(SLEEP_MODE_IDLE);
    interrupts();
}

void loop()
{
    while (taken != written) {
        const int16_t centred = (int16_t)conversions[taken++] - 512;
        const int32_t count = centred == 511 ? INT16_MAX : centred * STRETCH;
        send(frame, emgd_add(&framer, &count));
    }
    sleep_mode(); /* until the timer; a conversion that came just now waits one period */
}
