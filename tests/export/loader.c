/* A Windows program that steps the FMU in cart.dll. It reads rows of N_INPUTS doubles from its standard input, and
 * after each step writes the N_OUTPUTS outputs as doubles. It has no C library. */
#include "fmi2FunctionTypes.h"
#include "fmi3FunctionTypes.h"
#include "settings.h" /* FMI, TOKEN, DT, N_INPUTS, N_OUTPUTS, FIRST_OUTPUT, STATUS */

void *LoadLibraryA(const char *);
void *GetProcAddress(void *, const char *);
void *GetStdHandle(unsigned);
int ReadFile(void *, void *, unsigned, unsigned *, void *);
int WriteFile(void *, const void *, unsigned, unsigned *, void *);
void ExitProcess(unsigned);

#define CALL(function) ((function##TYPE *)GetProcAddress(library, #function))
#define REQUIRE(condition) ((condition) ? (void)0 : ExitProcess(__LINE__))
#define OK(status) REQUIRE((status) == 0)

void mainCRTStartup(void)
{
    void *library = LoadLibraryA(".\\cart.dll");
    REQUIRE(library);
#if FMI == 2
    static const fmi2CallbackFunctions callbacks;
    void *fmu = CALL(fmi2Instantiate)("one", fmi2CoSimulation, TOKEN, "", &callbacks, 0, 0);
    REQUIRE(fmu);
    OK(CALL(fmi2SetupExperiment)(fmu, 0, 0.0, 0.0, 0, 0.0));
    OK(CALL(fmi2EnterInitializationMode)(fmu));
    OK(CALL(fmi2ExitInitializationMode)(fmu));
#else
    void *fmu = CALL(fmi3InstantiateCoSimulation)("one", TOKEN, "", 0, 0, 0, 0, NULL, 0, NULL, NULL, NULL);
    REQUIRE(fmu);
    OK(CALL(fmi3EnterInitializationMode)(fmu, 0, 0.0, 0.0, 0, 0.0));
    OK(CALL(fmi3ExitInitializationMode)(fmu));
#endif

    double row[N_INPUTS], value;
    unsigned size;
    int status;
    for (int k = 0; ReadFile(GetStdHandle(-10), row, sizeof row, &size, NULL) && size == sizeof row; ++k) {
#if FMI == 2
        for (unsigned i = 0; i < N_INPUTS; ++i) {
            OK(CALL(fmi2SetReal)(fmu, &i, 1, &row[i]));
        }
        OK(CALL(fmi2DoStep)(fmu, k * DT, DT, 1));
#else
        bool event, terminates, early;
        for (unsigned i = 0; i < N_INPUTS; ++i) {
            OK(CALL(fmi3SetFloat64)(fmu, &i, 1, &row[i], 1));
        }
        OK(CALL(fmi3DoStep)(fmu, k * DT, DT, 1, &event, &terminates, &early, &value));
#endif
        for (unsigned i = FIRST_OUTPUT; i < FIRST_OUTPUT + N_OUTPUTS; ++i) {
#if FMI == 2
            OK(i == STATUS ? CALL(fmi2GetInteger)(fmu, &i, 1, &status) : CALL(fmi2GetReal)(fmu, &i, 1, &value));
#else
            OK(i == STATUS ? CALL(fmi3GetInt32)(fmu, &i, 1, &status, 1) : CALL(fmi3GetFloat64)(fmu, &i, 1, &value, 1));
#endif
            value = i == STATUS ? status : value;
            REQUIRE(WriteFile(GetStdHandle(-11), &value, sizeof value, &size, NULL));
        }
    }
#if FMI == 2
    CALL(fmi2FreeInstance)(fmu);
#else
    CALL(fmi3FreeInstance)(fmu);
#endif
    ExitProcess(0);
}
