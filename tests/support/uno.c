/* An Arduino Uno in simavr, at no more than real time: uno FIRMWARE.elf MILLIVOLTS
 *
 * MILLIVOLTS holds 16-bit values for A0, one for each 100 us of the simulated clock, played in a loop.
 * The UART goes to standard output. While that takes no more, the simulated clock waits.
 */

#include <fcntl.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include <avr_adc.h>
#include <avr_uart.h>
#include <sim_avr.h>
#include <sim_elf.h>

#define CLOCK_HZ 16000000
#define CYCLES_A_VALUE (CLOCK_HZ / 10000)

static avr_t *avr;
static uint16_t millivolts[1 << 20];
static size_t count, held;
static uint8_t sent[4096];

static void convert(avr_irq_t *irq, uint32_t value, void *unused)
{
    static avr_cycle_count_t origin; /* half a period before the second conversion, the timer's first */
    static int conversions;
    if (++conversions <= 2)
        origin = avr->cycle - CYCLES_A_VALUE / 2;
    avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0),
                  millivolts[(avr->cycle - origin) / CYCLES_A_VALUE % count]);
}

static void transmit(avr_irq_t *irq, uint32_t byte, void *unused)
{
    if (held < sizeof sent)
        sent[held++] = (uint8_t)byte;
}

static void do_not_sleep(avr_t *avr, avr_cycle_count_t cycles) {}

int main(int argc, char **argv)
{
    static elf_firmware_t firmware;
    const int uart = dup(STDOUT_FILENO);
    dup2(STDERR_FILENO, STDOUT_FILENO); /* simavr prints there */
    fcntl(uart, F_SETFL, 0);
    FILE *input = argc == 3 ? fopen(argv[2], "rb") : NULL;
    if (!input || !(count = fread(millivolts, 2, 1 << 20, input)) || elf_read_firmware(argv[1], &firmware))
        return 1;
    avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    avr_load_firmware(avr, &firmware);
    avr->frequency = CLOCK_HZ;
    avr->vcc = avr->avcc = avr->aref = 5000;
    avr->sleep = do_not_sleep;
    uint32_t quiet = 0;
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &quiet);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_OUT_TRIGGER), convert, NULL);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT), transmit, NULL);

    struct timespec due;
    clock_gettime(CLOCK_MONOTONIC, &due);
    for (avr_cycle_count_t until = 0;; held = 0) {
        for (until += CLOCK_HZ / 500; avr->cycle < until;)
            if (avr_run(avr) >= cpu_Done)
                return 1;
        due.tv_sec += (due.tv_nsec + 2000000) / 1000000000;
        due.tv_nsec = (due.tv_nsec + 2000000) % 1000000000;
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &due, NULL);
        for (ssize_t done = 0, more; done < (ssize_t)held; done += more)
            if ((more = write(uart, sent + done, held - done)) < 0)
                return 1;
    }
}
