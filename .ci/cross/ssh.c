/* A stand-in for ssh. It gives its last argument to cmd.exe, as OpenSSH's server does on Windows. */

#include <stdlib.h>

int wmain(int count, wchar_t **arguments) {
    return _wsystem(arguments[count - 1]);
}
