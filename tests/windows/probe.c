// The handler of the Windows nodes. Its first argument says what it does with its message.
#include <fcntl.h>
#include <io.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <windows.h>

static char message[4096];

// Starts itself again, as far from its parent as it is allowed.
static void start(const char *verb, const char *tag) {
    char own[MAX_PATH], line[8192];
    GetModuleFileNameA(NULL, own, sizeof own);
    snprintf(line, sizeof line, "\"%s\" %s %s", own, verb, tag);
    STARTUPINFOA startup = {.cb = sizeof startup};
    PROCESS_INFORMATION started;
    DWORD flags = DETACHED_PROCESS | CREATE_NEW_PROCESS_GROUP;
    if (!CreateProcessA(own, line, 0, 0, TRUE, flags | CREATE_BREAKAWAY_FROM_JOB, 0, 0, &startup, &started) &&
        !CreateProcessA(own, line, 0, 0, TRUE, flags, 0, 0, &startup, &started))
        exit(3);
    if (!strcmp(verb, "middle")) WaitForSingleObject(started.hProcess, INFINITE);
}

// Adds the message to a file, prints how many lines that has, and waits while `pause` exists.
static int count(const char *pause) {
    FILE *log = fopen("log", "a+b");
    fprintf(log, "%s\n", message);
    rewind(log);
    int lines = 0;
    for (int byte; (byte = fgetc(log)) != EOF;) lines += byte == '\n';
    printf("%d", lines);
    fclose(log);
    while (!access(pause, 0)) Sleep(100);
    return 0;
}

int main(int argc, char **argv) {
    const char *verb = argv[1];
    if (!strcmp(verb, "middle")) return start("orphan", argv[2]), 0;
    if (!strcmp(verb, "orphan")) return Sleep(600000), 0;
    _setmode(0, _O_BINARY);
    _setmode(1, _O_BINARY);
    fread(message, 1, sizeof message - 1, stdin);
    if (!strcmp(verb, "count")) return count(argv[2]);
    if (!strcmp(verb, "shell")) return system(message);
    if (!strcmp(verb, "show")) {
        for (int place = 2; place < argc; place++) printf("%s\n", argv[place]);
        return printf("%s\n%s", getenv("ONELANE_SESSION_NAME"), message) < 0;
    }
    // "stay" and "leave": an orphan that has the message as its tag, and holds the output.
    start("middle", message);
    printf("started");
    fflush(stdout);
    if (!strcmp(verb, "stay")) Sleep(600000);
    return 0;
}
