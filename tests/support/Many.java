// Runs the ministry's verifier over each folder that is named, in one virtual machine: starting one takes seconds.
public class Many {
    public static void main(String[] arguments) throws Exception {
        String main = new java.util.jar.JarFile(arguments[0]).getManifest().getMainAttributes().getValue("Main-Class");
        for (int at = 1; at < arguments.length; at++) {
            String folder = arguments[at];
            String[] options = {"-i", folder + "/dep.json", "-c", folder + "/keys.json", "-o", folder + "/reports"};
            try {
                Class.forName(main).getMethod("main", String[].class).invoke(null, (Object) options);
            } catch (java.lang.reflect.InvocationTargetException crash) {
                crash.printStackTrace();
            }
        }
    }
}
