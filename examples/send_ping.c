/* Sends pings to rtsas over TCP, as a sonar's driver would (docs/interfaces.md). C99 and POSIX, and nothing else.
 *
 *     cc -o send_ping send_ping.c && ./send_ping HOST PORT
 *
 * The sonar here is made up: one head to starboard with two rows of four elements, which hears a test pattern.
 */
#define _POSIX_C_SOURCE 200809L
#include <arpa/inet.h>
#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum { ROWS = 2, ELEMENTS = 4, SAMPLES = 1000, PULSE = 50, PINGS = 3, VALUES = ROWS * ELEMENTS * SAMPLES * 2 };
enum { INT16_IQ = 1, LAST_OF_SURVEY = 1 };
enum { PING_BYTES = 40 + 128 + ROWS * ELEMENTS * 24 + PULSE * 8 + VALUES * 2 };

/* Each of these writes little-endian, whatever this machine is, and returns the place after what it wrote. */
static uint8_t *put(uint8_t *at, uint64_t value, int bytes) {
    for (int n = 0; n < bytes; n++) *at++ = (uint8_t)(value >> 8 * n);
    return at;
}

static uint8_t *put_f64(uint8_t *at, double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return put(at, bits, sizeof bits);
}

static uint8_t *put_f32(uint8_t *at, float value) {
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return put(at, bits, sizeof bits);
}

/* time_s is UNIX time at the start of the pulse. samples is [row][element][sample][I, Q]. */
static void fill_ping(uint8_t *at, int64_t number, double time_s, double sound_speed_m_s, const int16_t *samples,
                      int last) {
    static const char name[16] = "starboard";
    static const double head[12] = {
        300e3, 60e3, 75e3, /* carrier, band and sample rate, Hz */
        0.0,               /* time of the first sample, s */
        0.05,  0.03,       /* lengths of the transmitter and of an element, m */
        0.0,   0.2,  0.0,  /* the transmitter: forward, starboard, down, m */
        0.0,   0.96, 0.28, /* boresight */
    };
    memcpy(at, "RTSP", 4);
    at = put(at + 4, 1, 2); /* version */
    at = put(at, 1, 2);     /* heads */
    at = put(at, PING_BYTES, 4);
    at = put(at, last ? LAST_OF_SURVEY : 0, 4);
    at = put(at, (uint64_t)number, 8);
    at = put_f64(put_f64(at, time_s), sound_speed_m_s);

    memcpy(at, name, sizeof name);
    at += sizeof name;
    for (int n = 0; n < 12; n++) at = put_f64(at, head[n]);
    at = put(put(at, ROWS, 2), ELEMENTS, 2);
    at = put(put(put(at, SAMPLES, 4), PULSE, 4), INT16_IQ, 4);
    for (int row = 0; row < ROWS; row++)
        for (int element = 0; element < ELEMENTS; element++)
            at = put_f64(put_f64(put_f64(at, 0.03 * element), 0.2), 0.1 * row);
    for (int n = 0; n < PULSE; n++) at = put_f32(put_f32(at, 1.0f), 0.0f); /* the pulse as sent, at baseband */
    for (int n = 0; n < VALUES; n++) at = put(at, (uint16_t)samples[n], 2);
}

static int send_all(int link, const uint8_t *bytes, size_t count) {
    while (count) {
        ssize_t sent = send(link, bytes, count, MSG_NOSIGNAL);
        if (sent < 0 && errno != EINTR) return -1;
        if (sent > 0) bytes += sent, count -= (size_t)sent;
    }
    return 0;
}

int main(int argc, char **argv) {
    static uint8_t ping[PING_BYTES];
    static int16_t samples[VALUES];
    struct sockaddr_in address = {.sin_family = AF_INET};
    if (argc != 3 || inet_pton(AF_INET, argv[1], &address.sin_addr) != 1) {
        fprintf(stderr, "usage: send_ping IPV4_ADDRESS PORT\n");
        return 2;
    }
    address.sin_port = htons((uint16_t)atoi(argv[2]));
    int link = socket(AF_INET, SOCK_STREAM, 0);
    if (link < 0 || connect(link, (struct sockaddr *)&address, sizeof address)) {
        perror("connect");
        return 1;
    }
    for (int number = 0; number < PINGS; number++) {
        struct timespec now, period = {0, 100000000};
        clock_gettime(CLOCK_REALTIME, &now);
        for (int n = 0; n < VALUES; n++) samples[n] = (int16_t)((n + number) % 2001 - 1000);
        fill_ping(ping, number, (double)now.tv_sec + 1e-9 * (double)now.tv_nsec, 1490.0, samples, number == PINGS - 1);
        if (send_all(link, ping, sizeof ping)) {
            perror("send");
            return 1;
        }
        nanosleep(&period, NULL);
    }
    return close(link) != 0;
}
