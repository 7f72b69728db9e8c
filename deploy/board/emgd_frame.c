/* The board's side of emgd's serial frame, version 1.
 *
 * Portable C99, and valid C++: no heap, no operating system, either byte order, an int of 16 bits or more.
 * It needs a 32-bit IEEE 754 float. #include this file in the one source file that handles conversions:
 *
 *     static uint8_t buffer[EMGD_FRAME_BYTES(8, 32, 2)];
 *     static emgd_framer framer;
 *
 *     emgd_init(&framer, buffer, sizeof buffer, 8, 32, 2, 31250.0f, 0.25f);
 *
 *     // for each conversion, with one int32_t a channel in counts:
 *     size_t length = emgd_add(&framer, counts);
 *     if (length > 0 && room_to_send() >= length)
 *         queue_to_send(buffer, length);  // must copy: the next emgd_add overwrites the buffer
 *
 * Never wait for the host. Drop a whole frame instead: the counter tells the host what it missed.
 */

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define EMGD_VERSION 1u
#define EMGD_HEADER_BYTES 20u
#define EMGD_CRC_BYTES 4u
#define EMGD_MAX_PAYLOAD_BYTES 16384u
#define EMGD_FRAME_BYTES(channels, samples, width) \
    (EMGD_HEADER_BYTES + (size_t)(channels) * (samples) * (width) + EMGD_CRC_BYTES)

typedef char emgd_float_has_32_bits[sizeof(float) == 4 ? 1 : -1];

typedef struct {
    uint8_t *frame;
    uint32_t index; /* of the next sample; wraps */
    uint32_t crc;   /* of the frame so far, so that no one conversion pays for a whole frame */
    size_t filled;  /* bytes; 0 between frames */
    size_t full;    /* bytes before the CRC */
    uint16_t channels;
    uint8_t width;
} emgd_framer;

static inline void emgd_put(uint8_t *to, uint32_t value, unsigned bytes)
{
    for (; bytes > 0; bytes--, value >>= 8)
        *to++ = (uint8_t)value;
}

static inline void emgd_put_float(uint8_t *to, float value)
{
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    emgd_put(to, bits, 4);
}

/* CRC-32 (reflected, polynomial EDB88320), half a byte at a time so that the table takes only 64 bytes. */
static inline uint32_t emgd_crc(uint32_t crc, const uint8_t *bytes, size_t length)
{
    static const uint32_t table[16] = {
        0x00000000, 0x1DB71064, 0x3B6E20C8, 0x26D930AC, 0x76DC4190, 0x6B6B51F4, 0x4DB26158, 0x5005713C,
        0xEDB88320, 0xF00F9344, 0xD6D6A3E8, 0xCB61B38C, 0x9B64C2B0, 0x86D3D2D4, 0xA00AE278, 0xBDBDF21C,
    };
    for (; length > 0; length--) {
        crc ^= *bytes++;
        crc = (crc >> 4) ^ table[crc & 15];
        crc = (crc >> 4) ^ table[crc & 15];
    }
    return crc;
}

/* Prepare for frames of `samples` conversions, at `width` (2 or 3) bytes a value.
 * Returns false if the format or the buffer cannot hold such a frame. */
static inline bool emgd_init(emgd_framer *framer, uint8_t *buffer, size_t buffer_bytes, uint16_t channels,
                             uint16_t samples, uint8_t width, float rate_hz, float microvolts_a_count)
{
    uint32_t values = (uint32_t)channels * samples;
    if ((width != 2 && width != 3) || values == 0 || values > EMGD_MAX_PAYLOAD_BYTES / width ||
        buffer_bytes < EMGD_FRAME_BYTES(channels, samples, width))
        return false;
    framer->frame = buffer;
    framer->index = framer->crc = 0;
    framer->filled = 0;
    framer->full = EMGD_FRAME_BYTES(channels, samples, width) - EMGD_CRC_BYTES;
    framer->channels = channels;
    framer->width = width;
    buffer[0] = 0xA5;
    buffer[1] = 0x5A;
    buffer[2] = EMGD_VERSION;
    buffer[3] = width;
    emgd_put(buffer + 4, channels, 2);
    emgd_put(buffer + 6, samples, 2);
    emgd_put_float(buffer + 12, rate_hz);
    emgd_put_float(buffer + 16, microvolts_a_count);
    return true;
}

/* Add one conversion. Returns the frame's length when it is ready to send, and otherwise 0. */
static inline size_t emgd_add(emgd_framer *framer, const int32_t *counts)
{
    const int32_t highest = framer->width == 2 ? INT32_C(32767) : INT32_C(8388607);
    const size_t before = framer->filled;
    if (before == 0) {
        emgd_put(framer->frame + 8, framer->index, 4);
        framer->filled = EMGD_HEADER_BYTES;
        framer->crc = UINT32_C(0xFFFFFFFF);
    }
    for (uint16_t channel = 0; channel < framer->channels; channel++) {
        /* Clip: a value that wrapped round would look like a huge potential. */
        int32_t count = counts[channel];
        count = count > highest ? highest : count < -highest - 1 ? -highest - 1 : count;
        emgd_put(framer->frame + framer->filled, (uint32_t)count, framer->width);
        framer->filled += framer->width;
    }
    framer->crc = emgd_crc(framer->crc, framer->frame + before, framer->filled - before);
    framer->index++;
    if (framer->filled < framer->full)
        return 0;
    emgd_put(framer->frame + framer->full, ~framer->crc, 4);
    framer->filled = 0;
    return framer->full + EMGD_CRC_BYTES;
}

/* Say that `conversions` were missed. The unfinished frame is dropped too, and the host counts both. */
static inline void emgd_skip(emgd_framer *framer, uint32_t conversions)
{
    framer->index += conversions;
    framer->filled = 0;
}
