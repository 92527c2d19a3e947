// The hidden first line of each example that needs a `Context`. This file is not a module.
//
// It loads an object called "shop" into a new registry, and gives the registry and that object's
// context.
{
    static CONTEXT: std::sync::OnceLock<objsys::Context> = std::sync::OnceLock::new();

    #[objsys::interface]
    trait Shop {}

    struct Empty;

    impl Shop for Empty {}

    impl objsys::Construct for Empty {
        type Config = ();

        fn construct((): (), context: objsys::Context) -> Result<Self, Box<dyn std::error::Error>> {
            CONTEXT.get_or_init(|| context);
            Ok(Self)
        }
    }

    let registry = objsys::Registry::new();
    let class = objsys::HostClass::<Empty>::constructed::<dyn Shop>();
    registry.load::<dyn Shop>("shop", class).unwrap();
    (registry, CONTEXT.get().unwrap().clone())
}
